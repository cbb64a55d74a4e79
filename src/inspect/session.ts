// One in-thread inspector session, which answers synchronously. It is open only while it is in use: a connected session
// makes V8 retain what the program logs, and an enabled debugger makes every `await` several times slower.
import type { Runtime, Session } from 'node:inspector';
import { runInThisContext } from 'node:vm';
import { chores } from '../base/alarms.ts';
import { now } from '../base/time.ts';

const GROUP = 'hardstop';
const IDLE_MS = 1000;
/** Enabling the debugger takes tens of milliseconds. Wanted twice within this time, it stays on for as long. */
const DEBUGGER_LINGER_MS = 5000;
const MOST_UNRELEASED = 16;
/** Each copy of hardstop in a thread has a box of its own. */
const BOX_KEY = `hardstop.box.${Math.random().toString(36).slice(2)}`;
/** An expression for the box. */
export const BOX = `globalThis[Symbol.for('${BOX_KEY}')]`;

/** Values pass to and from the inspector through this object. */
export const box: { value?: unknown } = {};
/** Differs from `globalThis` under a test runner that has a realm of its own. */
export const mainGlobal = (): typeof globalThis => runInThisContext('globalThis') as typeof globalThis;

const listeners: [event: string, listener: (params: never) => void][] = [];
let open: { session: Session; boxId: string } | undefined;
let refusal: Error | undefined;
let lastUsedAt = 0;
let holdsObjects = false;
let unreleased = 0;
let debuggerState: 'off' | 'brief' | 'lingering' = 'off';
let debuggerWantedAt = -Infinity;

const inspector = (): typeof import('node:inspector') => process.getBuiltinModule('node:inspector');

export const mayBeDebugged = (): boolean => inspector().url() !== undefined;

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
  Object.defineProperty(mainGlobal(), Symbol.for(BOX_KEY), { value: box, configurable: true });
  const { result } = send<Runtime.EvaluateReturnType>(session, 'Runtime.evaluate', { expression: BOX });
  return (open = { session, boxId: result.objectId! });
}

function tidy(): void {
  release();
  if (!mayBeDebugged()) send(open!.session, 'Runtime.discardConsoleEntries');
  if (now() - debuggerWantedAt > DEBUGGER_LINGER_MS) disableDebugger();
  if (debuggerState !== 'off' || now() - lastUsedAt < IDLE_MS) return void chores.after(IDLE_MS, tidy);
  open!.session.disconnect();
  open = undefined;
  Reflect.deleteProperty(mainGlobal(), Symbol.for(BOX_KEY));
}

function disableDebugger(): void {
  if (debuggerState === 'off' || mayMeasureCoverage()) return;
  send(open!.session, 'Debugger.disable');
  debuggerState = 'off';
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

export function evaluate(expression: string, options?: object): Runtime.RemoteObject {
  holdsObjects = true;
  return post<Runtime.EvaluateReturnType>('Runtime.evaluate', { expression, objectGroup: GROUP, ...options })?.result;
}

export function enableDebugger(): void {
  const wantedBefore = now() - debuggerWantedAt < DEBUGGER_LINGER_MS;
  debuggerWantedAt = now();
  holdsObjects = true;
  if (debuggerState !== 'off') return;
  post('Debugger.enable', { maxScriptsCacheSize: 0 });
  // The program's own `debugger` statements are not for us.
  post('Debugger.setSkipAllPauses', { skip: true });
  debuggerState = wantedBefore ? 'lingering' : 'brief';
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

/** Ends a piece of work: lets go of every object that the inspector has seen. */
export function release(): void {
  if (!holdsObjects || !open) return;
  holdsObjects = false;
  unreleased = 0;
  lastUsedAt = now();
  post('Runtime.releaseObjectGroup', { objectGroup: GROUP });
  if (debuggerState === 'brief') disableDebugger();
}

/** The same, but once the caller's own code has had its turn, and so while the worker is already at work. */
export function releaseSoon(): void {
  if (!holdsObjects) return;
  // A blocked caller may never get to its microtasks.
  if (++unreleased > MOST_UNRELEASED || debuggerState === 'brief') release();
  else if (unreleased === 1) void Promise.resolve().then(release);
}
