// Cuts a block off and keeps the worker. V8 unwinds a terminated stack without running any `finally`, but only as far as the
// microtask that it is in, and drops the other microtasks. So such a block is run as a microtask, and is cut only at a moment
// when none of Node's code, or ours, would be left half done. At any other, the caller asks again.
// An interrupt may come in the middle of a regular expression, so nothing here may run another.
import { callSites, WORKER_SCRIPT } from '../base/stacks.ts';
import { Context, detached } from '../base/time.ts';
import { inspectorRefusal, post } from '../inspect/session.ts';
import { guardInterrupt } from '../pipe/kill-guard.ts';
import { markingBlockEnd } from './leftovers.ts';
import { runTicks } from './ticks.ts';

const nodeModules = (names: string): Set<string> => new Set(names.split(/\s+/).map((name) => `node:${name}`));

/** Node's modules that keep no state of their own. */
const STATELESS = nodeModules(
  'path url querystring internal/url internal/validators internal/perf/utils internal/perf/performance',
);
/** Those that call the application's code, and lose nothing but an async context if it never returns. */
const CALLING_BACK = nodeModules(
  'events async_hooks internal/async_local_storage/async_hooks internal/async_local_storage/async_context_frame',
);
const TASK_QUEUES = 'node:internal/process/task_queues';

const { nextTick } = process;
const resolved = Promise.resolve();

/** The places in Node's code from which microtasks are run. Ticks are run from the same functions. */
const microtaskRunners = new Set<number>();

function findMicrotaskRunners(): void {
  const probe = (): unknown => microtaskRunners.add(callSites(1, probe)?.[0]?.getPosition() ?? -1);
  for (const hasTick of [false, true]) {
    runTicks();
    if (hasTick) nextTick(() => undefined);
    void resolved.then(probe);
    runTicks();
  }
}

/** Runs `block`, which must not throw, as a microtask. It gets an async context of its own, so a cut leaves no store behind. */
export function runCuttably(block: () => void): void {
  if (microtaskRunners.size === 0) findMicrotaskRunners();
  detached(() => new Context()).runInAsyncScope(() => void resolved.then(block));
}

function isSafeToCut(frames: NodeJS.CallSite[]): boolean {
  let isInBlock = false;
  let file = '';
  for (const frame of frames) {
    if (frame.isAsync()) break;
    // The language's own functions have no line.
    if (frame.getLineNumber() === null) continue;
    file = frame.getFileName() ?? '';
    if (file === TASK_QUEUES && microtaskRunners.has(frame.getPosition())) return true;
    if (file !== WORKER_SCRIPT && !file.startsWith('node:')) isInBlock = true;
    else if (STATELESS.has(file)) continue;
    else if (!isInBlock || !(file === WORKER_SCRIPT || file === TASK_QUEUES || CALLING_BACK.has(file))) return false;
  }
  return isInBlock && !file.startsWith('node:');
}

/**
 * Node aborts if a scope ends while its stack of async ids has a later one on top. Only its answer to an uncaught error empties
 * that stack. Nobody must hear of that error, and the immediate that Node sets after it would look like work left behind.
 */
function emptyAsyncStack(): void {
  const muted: [object, string][] = [
    [process, 'emit'],
    [process.getBuiltinModule('node:timers'), 'setImmediate'],
  ];
  const originals = muted.map(([holder, name]) => Object.getOwnPropertyDescriptor(holder, name));
  for (const [holder, name] of muted) Object.defineProperty(holder, name, { value: () => true, configurable: true });
  (process as unknown as { _fatalException(error: unknown): void })._fatalException(undefined);
  for (const [index, [holder, name]] of muted.entries()) {
    if (originals[index]) Object.defineProperty(holder, name, originals[index]);
    else Reflect.deleteProperty(holder, name);
  }
}

/** Returns whether the termination may follow. */
function prepareCut(afterwards: () => void): boolean {
  if (process.hasUncaughtExceptionCaptureCallback()) return false;
  return markingBlockEnd(() => {
    if (inspectorRefusal()) return false;
    detached(() => nextTick(afterwards));
    emptyAsyncStack();
    return true;
  });
}

/** V8 acts on this at the next call or loop. If one came before an interrupt has returned, only that would end. */
const terminate = (): void => void post('Runtime.terminateExecution');

/**
 * Gives the function that the caller's interrupts call, with the number of a call. `isRunning` tells whether that is still on.
 * `wasCut` is called before the event loop goes on.
 */
export function cutter(isRunning: (call: number) => boolean, wasCut: (call: number) => void): (call: number) => void {
  let probe = { call: 0, isQueued: false };

  // An endless chain of microtasks is mostly caught between two of them, which looks just like an idle thread. But an idle
  // one would have heard that the call was stopped by the time that a second probe runs.
  function queueProbe(call: number): void {
    const isSecond = probe.call === call;
    probe = { call, isQueued: true };
    void resolved.then(() => {
      probe.isQueued = false;
      if (isSecond && isRunning(call) && prepareCut(() => wasCut(call))) terminate();
    });
  }

  function look(call: number): boolean {
    if (isSafeToCut(callSites(Infinity, interrupted)?.slice(1) ?? [])) {
      // The cut drops it.
      probe.isQueued = false;
      return prepareCut(() => wasCut(call));
    }
    if (!probe.isQueued) queueProbe(call);
    return false;
  }

  function interrupted(call: number): void {
    if (isRunning(call) && guardInterrupt(() => look(call))) terminate();
  }
  return interrupted;
}
