// Some facts show only from inside a call: an arrow's `this`, and which closures share a variable. So the function is
// called with a breakpoint on its entry, and the call is terminated there, before its first statement.
import type { Debugger } from 'node:inspector';
import { inspect, types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { analyse, sourceOf } from '../syntax/analyse.ts';
import { readClosure } from './internals.ts';
import {
  BOX,
  box,
  enableDebugger,
  evaluate,
  idOf,
  mayBeDebugged,
  onInspectorEvent,
  post,
  valuesOf,
} from './session.ts';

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

const canary = (): number => MOST_STEPS;

const placeOf = (at: Debugger.Location | undefined): string => `${at?.scriptId}:${at?.lineNumber}:${at?.columnNumber}`;

/** Gives `undefined` if `call` ended without a pause in `fn`. */
function pauseIn<T>(
  fn: object,
  call: () => unknown,
  visit: (frame: Debugger.CallFrame) => T | typeof STEP,
): { value: T } | undefined {
  // While someone's debugger has the program paused, breakpoints do not fire, and the function would run.
  if (fn !== canary && mayBeDebugged() && !pauseIn(canary, canary, () => true)) return undefined;
  enableDebugger();
  // A breakpoint on a function goes to its first place, which for one with default values is within a default that is
  // never computed: the function would run. So such a function is stepped into, from a breakpoint on the call.
  const target = analyse(sourceOf(fn))?.hasSimpleParameters ? undefined : placeOf(readClosure(fn)?.location);
  const objectId = idOf(target ? call : fn);
  const { breakpointId } = post<{ breakpointId: string }>('Debugger.setBreakpointOnFunctionCall', { objectId });
  let caller: string | undefined;
  let hasArrived = !target;
  let found: { value: T } | undefined;
  let steps = 0;
  onPause = (frame) => {
    let step: string | undefined;
    try {
      const place = placeOf(frame.functionLocation);
      if ((hasArrived ||= place === target)) {
        const value = visit(frame);
        if (value === STEP) step = 'Debugger.stepOver';
        else found = { value };
      } else step = place === (caller ??= place) ? 'Debugger.stepInto' : 'Debugger.stepOut';
    } catch {
      // Nothing found is answer enough. An error cannot cross the paused frames.
    }
    if (step && steps++ < MOST_STEPS) return void post(step);
    // The first makes the inspector end the termination at our own `evaluate`; the second starts it at once.
    post('Runtime.terminateExecution');
    post('Debugger.resume', { terminateOnResume: true });
  };
  post('Debugger.setSkipAllPauses', { skip: false });
  try {
    box.value = call;
    evaluate(`${BOX}.value()`, { silent: true });
  } catch {
    // The inspector reports the termination as an error.
  } finally {
    onPause = box.value = undefined;
    post('Debugger.setSkipAllPauses', { skip: true });
    post('Debugger.removeBreakpoint', { breakpointId });
  }
  return found;
}

function pauseAtEntry<T>(fn: object, visit: (frame: Debugger.CallFrame) => T): { value: T } | undefined {
  const isGenerator = types.isGeneratorFunction(fn);
  const call = (): void => {
    const result = (fn as (...args: unknown[]) => Generator)(...ARGUMENTS);
    if (isGenerator) result.next();
  };
  return pauseIn(fn, call, visit);
}

function evaluateIn({ callFrameId }: Debugger.CallFrame, expression: string): unknown {
  const request = { callFrameId, expression, objectGroup: 'hardstop', silent: true };
  const { result, exceptionDetails } = post<Debugger.EvaluateOnCallFrameReturnType>(
    'Debugger.evaluateOnCallFrame',
    request,
  );
  return exceptionDetails ? undefined : valuesOf([result])[0];
}

const thisOf = (frame: Debugger.CallFrame): unknown => evaluateIn(frame, 'this');

const receivers = new WeakMap<object, { value: unknown } | undefined>();

export function readArrowThis(arrow: object): { value: unknown } | undefined {
  if (!receivers.has(arrow)) receivers.set(arrow, pauseAtEntry(arrow, thisOf));
  return receivers.get(arrow);
}

/** Assigns to a variable that `fn` has captured. `depth` counts scopes inwards from 0. Returns whether it could. */
export function assignVariable(fn: object, name: string, depth: number, value: unknown): boolean {
  const newValue = isObject(value) || typeof value === 'symbol' ? { objectId: idOf(value) } : primitiveArgument(value);
  const done = pauseAtEntry(fn, ({ callFrameId, scopeChain }) => {
    const scopeNumber = scopeChain.length - 2 - depth;
    post('Debugger.setVariableValue', { callFrameId, scopeNumber, variableName: name, newValue });
  });
  return done !== undefined;
}

function primitiveArgument(value: unknown): object {
  return typeof value === 'number' || typeof value === 'bigint'
    ? { unserializableValue: inspect(value, { numericSeparator: false }) }
    : { value };
}

/** Runs `construct` only until the instance of `type` has its fields. */
export function constructUpToFields(type: object, construct: () => unknown): object | undefined {
  let entry: string | undefined;
  return pauseIn(type, construct, (frame) => {
    const location = placeOf(frame.functionLocation);
    if (location !== (entry ??= location)) return undefined;
    return (thisOf(frame) as object | undefined) ?? STEP;
  })?.value;
}

/**
 * Code evaluated in a paused frame may name private fields from outside their class. So may the inspector's REPL mode, but
 * that aborts the process if its promise is collected. Returns whether all were set.
 */
export function writePrivateFields(target: object, fields: [name: string, value: unknown][]): boolean {
  const job = { target, values: fields.map(([, value]) => value) };
  const assignments = fields.map(([name], index) => `${BOX}.value.target.${name} = ${BOX}.value.values[${index}];`);
  const written = pauseIn(canary, canary, (frame) => {
    box.value = job;
    return evaluateIn(frame, `${assignments.join('')}true`);
  });
  return written?.value === true;
}

const cells = new WeakMap<object, Map<string, object | undefined>>();

/** An object whose `v` reads and writes a variable that `fn` has captured, for good. */
export function openVariable(fn: object, name: string): object | undefined {
  if (!cells.has(fn)) cells.set(fn, new Map());
  const opened = cells.get(fn)!;
  const expression = `({ get v() { return ${name}; }, set v(${name}$) { ${name} = ${name}$; } })`;
  if (!opened.has(name)) opened.set(name, pauseAtEntry(fn, (frame) => evaluateIn(frame, expression))?.value as object);
  return opened.get(name);
}
