// One in-thread inspector session, which answers synchronously. It is open only while it is in use: a connected session
// makes V8 retain what the program logs, and an enabled debugger makes every `await` several times slower.
import type { Debugger, Runtime, Session } from 'node:inspector';
import { runInThisContext } from 'node:vm';
import { chores } from '../base/alarms.ts';
import { mayBeDebugged } from '../base/debugging.ts';
import { learn } from '../base/learning.ts';
import { notePause } from '../base/pausing-threads.ts';
import { now } from '../base/time.ts';

const GROUP = 'hardstop';
const IDLE_MS = 1000;
/**
 * Enabling the debugger takes tens of milliseconds. Wanted twice within
 * this time, it stays on for as long as it goes on being wanted.
 */
const DEBUGGER_RETURN_MS = 5000;
/** How long it then waits for the next use, as a multiple of what switching it on has cost. */
const LINGER_FACTOR = 10;
const READ_PENALTY_MS = 0.15;
const MOST_UNRELEASED = 16;
/** Values pass to and from the inspector through this object. */
export const box: { value?: unknown; visit?: ((read: () => unknown) => false) | undefined } = {};
/** The box's name as a global, which no variable hides. Each copy of hardstop in a thread has a box of its own. */
export const BOX = `hardstop$${Math.random().toString(36).slice(2)}`;
/** Differs from `globalThis` under a test runner that has a realm of its own. */
export const mainGlobal = (): typeof globalThis => runInThisContext('globalThis') as typeof globalThis;

const listeners: [event: string, listener: (params: never) => void][] = [];
let open: { session: Session; boxId: string } | undefined;
let refusal: Error | undefined;
let lastUsedAt = 0;
let holdsObjects = false;
let unreleased = 0;
let openPieces = 0;
let debuggerState: 'off' | 'brief' | 'lingering' = 'off';
let debuggerWantedAt = -Infinity;
let runs = 0;
let enablingMs = 0;
let spentWithoutMs = 0;
let readsSinceWanted = 0;

const inspector = (): typeof import('node:inspector') => process.getBuiltinModule('node:inspector');

/** Switching the debugger off erases V8's block coverage, so it stays on wherever coverage may be being measured. */
function mayMeasureCoverage(): boolean {
  const { env } = process;
  return env['NODE_ENV'] === 'test' || ['NODE_V8_COVERAGE', 'VITEST', 'JEST_WORKER_ID'].some((name) => env[name]);
}

function send<T>(session: Session, method: string, params?: object): T {
  let failure: Error | null = null;
  let answer: unknown;
  session.post(method, params, (error, result) => {
    failure = error;
    answer = result;
  });
  if (failure) throw failure;
  return answer as T;
}

function connect(): { session: Session; boxId: string } {
  if (open) return open;
  const session = new (inspector().Session)();
  session.connect();
  for (const [event, listener] of listeners) session.on(event, ({ params }: { params: never }) => listener(params));
  chores.after(IDLE_MS, tidy);
  for (const realm of [mainGlobal(), globalThis]) Object.defineProperty(realm, BOX, { value: box, configurable: true });
  const { result } = send<Runtime.EvaluateReturnType>(session, 'Runtime.evaluate', { expression: BOX });
  return (open = { session, boxId: result.objectId! });
}

function tidy(): void {
  release();
  if (!mayBeDebugged()) send(open!.session, 'Runtime.discardConsoleEntries');
  if (debuggerState !== 'off' || now() - lastUsedAt < IDLE_MS) return void chores.after(IDLE_MS, tidy);
  open!.session.disconnect();
  open = undefined;
  for (const realm of [mainGlobal(), globalThis]) Reflect.deleteProperty(realm, BOX);
}

function switchDebuggerOff(): void {
  runs++;
  send(open!.session, 'Debugger.disable');
  debuggerState = 'off';
}

export function disableDebugger(): void {
  if (debuggerState !== 'off' && !mayMeasureCoverage()) switchDebuggerOff();
}

// A full heap is reported to an enabled debugger, and not to Node, which would end only this thread. V8 then pauses, and lets the
// heap grow fourfold before it aborts the process.
onInspectorEvent<Debugger.PausedEventDataType>('Debugger.paused', ({ reason }) => {
  if (reason !== 'OOM') return;
  notePause();
  switchDebuggerOff();
});

function disableWhenUnwanted(): void {
  const wantedAt = debuggerWantedAt;
  chores.set(wantedAt + LINGER_FACTOR * enablingMs, () =>
    wantedAt === debuggerWantedAt ? disableDebugger() : disableWhenUnwanted(),
  );
}

/** Why there is no inspector, if there is none. */
export function inspectorRefusal(): Error | undefined {
  try {
    if (!refusal) connect();
  } catch (error) {
    refusal = error as Error;
  }
  return refusal;
}

export function onInspectorEvent<P>(event: string, listener: (params: P) => void): void {
  listeners.push([event, listener]);
}

export function post<T = unknown>(method: string, params?: object): T {
  return send(connect().session, method, params);
}

function evaluate(expression: string): Runtime.RemoteObject {
  holdsObjects = true;
  return post<Runtime.EvaluateReturnType>('Runtime.evaluate', { expression, objectGroup: GROUP }).result;
}

/** Calls `call`, which may be terminated. The inspector reports that as an error, on which another session might pause. */
export function callTerminably(call: () => unknown): void {
  box.value = call;
  holdsObjects = true;
  const request = { expression: `void ${BOX}.value()`, objectGroup: GROUP, silent: true };
  connect().session.post('Runtime.evaluate', request, () => undefined);
  box.value = undefined;
}

/** Reading a function's variables takes twice as long with the debugger on, so a long run of reads switches it off. */
export function countRead(): void {
  if (isDebuggerOn() && ++readsSinceWanted * READ_PENALTY_MS > enablingMs) disableDebugger();
}

/** Changes each time that the debugger is switched off. */
export const debuggerRun = (): number => runs;

export const isDebuggerOn = (): boolean => debuggerState !== 'off';

/** Counts time that the debugger would have saved. Returns whether it is on, or would by now have paid for switching it on. */
export function isDebuggerWorthwhile(wastedMs: number): boolean {
  return isDebuggerOn() || (spentWithoutMs += wastedMs) > enablingMs;
}

export function enableDebugger(): void {
  const wantedBefore = now() - debuggerWantedAt < DEBUGGER_RETURN_MS;
  debuggerWantedAt = now();
  readsSinceWanted = 0;
  holdsObjects = true;
  if (debuggerState !== 'off') return;
  learn(() => post('Debugger.enable', { maxScriptsCacheSize: 0 }));
  enablingMs = now() - debuggerWantedAt;
  spentWithoutMs = 0;
  // The program's own `debugger` statements are not for us.
  post('Debugger.setSkipAllPauses', { skip: true });
  debuggerState = wantedBefore ? 'lingering' : 'brief';
  if (wantedBefore) disableWhenUnwanted();
}

export function idOf(value: object | symbol): string {
  box.value = value;
  const { objectId } = evaluate(`${BOX}.value`);
  box.value = undefined;
  return objectId!;
}

function asArgument({ objectId, unserializableValue, value }: Runtime.RemoteObject): Runtime.CallArgument {
  return objectId ? { objectId } : unserializableValue ? { unserializableValue } : { value };
}

/** The real values, identity kept. */
export function valuesOf(remotes: Runtime.RemoteObject[]): unknown[] {
  const functionDeclaration = 'function(...values){this.value=values}';
  post('Runtime.callFunctionOn', {
    objectId: connect().boxId,
    functionDeclaration,
    arguments: remotes.map(asArgument),
  });
  const values = box.value as unknown[];
  box.value = undefined;
  return values;
}

/** Lets go of every object that the inspector has seen. */
export function releaseObjects(): void {
  post('Runtime.releaseObjectGroup', { objectGroup: GROUP });
}

/** Ends a piece of work. */
export function release(): void {
  if (!holdsObjects || !open || openPieces > 0) return;
  holdsObjects = false;
  unreleased = 0;
  lastUsedAt = now();
  releaseObjects();
  if (debuggerState === 'brief') disableDebugger();
}

/** The same, but once the caller's own code has had its turn, and so while the worker is already at work. */
export function releaseSoon(): void {
  if (!holdsObjects) return;
  // A blocked caller may never get to its microtasks.
  if (++unreleased > MOST_UNRELEASED || debuggerState === 'brief') release();
  else if (unreleased === 1) void Promise.resolve().then(release);
}

/** Makes one piece of all that `work` does, so that the debugger is not switched off and on again within it. */
export function asOnePiece<T>(work: () => T): T {
  openPieces++;
  try {
    return work();
  } finally {
    openPieces--;
    release();
  }
}
