// Node keeps the main thread paused for as long as any other thread's session is attached to it, as a monitoring agent's may be,
// until such a session says to go on. Nothing tells whether there is one. So a small thread stands by, and says it if a pause lasts.
import { isMainThread, Worker } from 'node:worker_threads';
import { chores, type Alarm } from '../base/alarms.ts';
import { noteEndingUntil } from '../base/ending-threads.ts';
import { whilePausing } from '../base/pausing-threads.ts';
import { detached } from '../base/time.ts';
import { asBriefHazard } from '../pipe/kill-guard.ts';

const LINGER_MS = 10_000;

/** It is patient at first, since the process may only be short of a core. It leaves at once, since it would hold up an exit. */
const GUARD = `(async () => {
  const { workerData: word } = process.getBuiltinModule('node:worker_threads');
  const lasts = async (pause, ms) => (await Atomics.waitAsync(word, 0, pause, ms).value) === 'timed-out';
  setInterval(() => {}, 2 ** 30);
  for (let patienceMs = 250; ; ) {
    const pause = Atomics.load(word, 0);
    if (!(await lasts(pause, pause ? patienceMs : Infinity))) continue;
    patienceMs = 5;
    const session = new (process.getBuiltinModule('node:inspector').Session)();
    session.connectToMainThread();
    session.post('Debugger.enable', { maxScriptsCacheSize: 0 });
    session.post('Debugger.setSkipAllPauses', { skip: true });
    do session.post('Debugger.resume');
    while (await lasts(pause, 1));
    session.disconnect();
  }
})()`;

/** The number of the pause that may be on, or 0. */
const word = new Int32Array(new SharedArrayBuffer(4));
let pauses = 0;
let guard: Worker | undefined;
let dismissal: Alarm | undefined;

function startGuard(): Worker | undefined {
  try {
    // Without this process's preloads, which may be that very agent.
    const worker = detached(() => new Worker(GUARD, { eval: true, workerData: word, execArgv: [], env: {} }));
    worker.on('error', () => undefined).unref();
    return worker;
  } catch {
    // Where no thread may be started, no other has been either.
    return undefined;
  }
}

function dismissGuard(): void {
  if (!guard) return;
  noteEndingUntil(guard.terminate());
  guard.unref();
  guard = undefined;
}

function announce(pause: number): void {
  Atomics.store(word, 0, pause);
  Atomics.notify(word, 0);
}

/** Does `work`, which may pause, so that no other thread's session can hold this one. */
export function guardPauses(work: () => void): void {
  if (!isMainThread) return asBriefHazard(() => whilePausing(work));
  guard ??= startGuard();
  announce(++pauses);
  try {
    work();
  } finally {
    announce(0);
    chores.cancel(dismissal);
    dismissal = chores.after(LINGER_MS, dismissGuard);
  }
}
