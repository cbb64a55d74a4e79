// Some facts show only from inside a call: an arrow's `this`, a live variable, a private field. So the function is called
// with a breakpoint on its entry, and the call is terminated there, before its first statement.
import type { Debugger } from 'node:inspector';
import { types } from 'node:util';
import { mayBeDebugged } from '../base/debugging.ts';
import { analyse, sourceOf } from '../syntax/analyse.ts';
import { withBreakpoint } from './breakpoints.ts';
import { readClosure } from './internals.ts';
import { guardPauses } from './pause-guard.ts';
import { BOX, box, callTerminably, enableDebugger, mainGlobal, onInspectorEvent, post } from './session.ts';

type Found<T = unknown> = { value: T } | undefined;
type Located = { value: unknown; place: string } | undefined;

const MOST_STEPS = 200;
const STEP = Symbol('step');

let onPause: ((frame: Debugger.CallFrame) => void) | undefined;
onInspectorEvent<Debugger.PausedEventDataType>('Debugger.paused', ({ callFrames }) => onPause?.(callFrames[0]!));

/** Suits any parameter: it is defined, so no default value is computed, and it can be destructured to any depth. */
const anything: unknown = new Proxy(function () {}, {
  get(_target, key) {
    if (key === Symbol.iterator) return () => ARGUMENTS.values();
    return key === Symbol.toPrimitive ? () => '' : anything;
  },
});
export const ARGUMENTS: unknown[] = Array.from({ length: 32 }, () => anything);

/** A function that does no harm if it runs. */
const canary = (): number => MOST_STEPS;

const placeOf = (at: Debugger.Location | undefined): string => `${at?.scriptId}:${at?.lineNumber}:${at?.columnNumber}`;

const hasSimpleParameters = (fn: object): boolean => analyse(sourceOf(fn))?.hasSimpleParameters ?? false;

/** The breakpoint's condition does the work and starts the termination. Nothing pauses, so no other debugger hears of it. */
function evaluateAsCondition(fn: object, call: () => unknown, expression: string, place?: object): Located {
  let found: Located;
  let breakpoint: string;
  box.visit = (read) => {
    try {
      found = { value: read(), place: breakpoint };
    } catch {
      // A condition that threw would let the function run.
    }
    post('Runtime.terminateExecution');
    return false;
  };
  try {
    const enter = (name: string): void => {
      breakpoint = name;
      callTerminably(call);
    };
    withBreakpoint(fn, `${BOX}.visit?.(() => ${expression})`, enter, place);
  } finally {
    box.visit = undefined;
  }
  return found;
}

/** Whether a call of `fn` is sure to be stopped. */
function canStop(fn: object): boolean {
  enableDebugger();
  // Only these two realms have the box.
  if (!(fn instanceof Function || fn instanceof mainGlobal().Function)) return false;
  // While someone's debugger has the program paused, breakpoints do not fire.
  return !mayBeDebugged() || evaluateAsCondition(canary, canary, 'true') !== undefined;
}

/** Gives `undefined` if `call` ended without a pause in `fn`. With `isAnywhere`, the first function that it enters will do. */
function pauseIn<T>(
  fn: object,
  call: () => unknown,
  visit: (frame: Debugger.CallFrame) => T | typeof STEP,
  isAnywhere = false,
): Found<T> {
  if (!canStop(fn)) return undefined;
  // A breakpoint on a function goes to its first place, which for one with default values is within a default that is
  // never computed: the function would run. So such a function is stepped into, from a breakpoint on the call.
  const target = hasSimpleParameters(fn) && !isAnywhere ? undefined : placeOf(readClosure(fn)?.location);
  let caller: string | undefined;
  let hasArrived = !target;
  let found: Found<T>;
  let steps = 0;
  // A step over code that throws ends at the next handler. Beyond our evaluation, a termination would take the whole stack.
  let hasLeft = false;
  function callWithin(): void {
    try {
      call();
    } finally {
      hasLeft = true;
    }
  }
  onPause = (frame) => {
    if (hasLeft) return void post('Debugger.resume');
    let step: string | undefined;
    try {
      const place = placeOf(frame.functionLocation);
      if ((hasArrived ||= isAnywhere ? place !== (caller ??= place) : place === target)) {
        const value = visit(frame);
        if (value === STEP) step = 'Debugger.stepOver';
        else found = { value };
      } else step = place === (caller ??= place) ? 'Debugger.stepInto' : 'Debugger.stepOut';
    } catch {
      // Nothing found is answer enough. An error cannot cross the paused frames.
    }
    if (step && steps++ < MOST_STEPS) return void post(step);
    // The first makes the inspector end the termination at our own evaluation; the second starts it at once.
    post('Runtime.terminateExecution');
    post('Debugger.resume', { terminateOnResume: true });
  };
  post('Debugger.setSkipAllPauses', { skip: false });
  try {
    withBreakpoint(target ? call : fn, undefined, () => guardPauses(() => callTerminably(callWithin)));
  } finally {
    onPause = undefined;
    post('Debugger.setSkipAllPauses', { skip: true });
  }
  return found;
}

/** The value comes through the box, since the inspector hands no object from one realm to another. */
function evaluateIn({ callFrameId }: Debugger.CallFrame, expression: string): Found {
  const request = { callFrameId, expression: `void (${BOX}.value = ${expression})`, silent: true };
  const { exceptionDetails } = post<Debugger.EvaluateOnCallFrameReturnType>('Debugger.evaluateOnCallFrame', request);
  return exceptionDetails ? undefined : { value: box.value };
}

interface Entry {
  /** Whether its parameters are plain names, where that is known already. */
  isSimple?: boolean;
  /** Stands for the place where it was written, if the same will soon be asked of other functions from there. */
  place?: object | undefined;
}

const entryTo = (fn: object) => (): void => {
  const result = (fn as (...args: unknown[]) => Generator)(...ARGUMENTS);
  if (types.isGeneratorFunction(fn)) result.next();
};

/** Evaluates `expression` as if it were the first statement of `fn`, which does not run. */
export function evaluateInside(
  fn: object,
  expression: string,
  { isSimple = hasSimpleParameters(fn), place }: Entry = {},
): Found {
  if (!isSimple) return pauseIn(fn, entryTo(fn), (frame) => evaluateIn(frame, expression))?.value;
  return canStop(fn) ? evaluateAsCondition(fn, entryTo(fn), expression, place) : undefined;
}

/** The same, for a function with simple parameters. Two functions that give the same `place` were made by the same code. */
export function enterAndLocate(fn: object, expression: string): Located {
  return canStop(fn) ? evaluateAsCondition(fn, entryTo(fn), expression) : undefined;
}

/** For a class with no method to enter: evaluates `expression` before its first field, or its constructor's first statement. */
export function evaluateInConstruction(type: object, expression: string): Found {
  const construct = (): unknown => new (type as new (...args: unknown[]) => object)(...ARGUMENTS);
  return pauseIn(type, construct, (frame) => evaluateIn(frame, expression), true)?.value;
}

/** Runs `construct` only until the instance of `type` has its fields. */
export function constructUpToFields(type: object, construct: () => unknown): object | undefined {
  let entry: string | undefined;
  return pauseIn(type, construct, (frame) => {
    const location = placeOf(frame.functionLocation);
    if (location !== (entry ??= location)) return undefined;
    return (evaluateIn(frame, 'this')?.value as object | undefined) ?? STEP;
  })?.value;
}

/**
 * Code evaluated in a paused frame may name private fields from outside their class. So may the inspector's REPL mode, but
 * that aborts the process if its promise is collected. Returns whether all were set.
 */
export function forcePrivateFields(target: object, names: string[], values: unknown[]): boolean {
  const assignments = names.map((name, index) => `${BOX}.value.target.${name} = ${BOX}.value.values[${index}]`);
  const written = pauseIn(canary, canary, (frame) => {
    box.value = { target, values };
    return evaluateIn(frame, `(${assignments.join()})`);
  });
  return written?.value !== undefined;
}
