// Real time and real wake-ups. Test runners replace `setTimeout`, `Date`, `process.hrtime` and the global `performance`,
// so none of them is used.
import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { MessageChannel } from 'node:worker_threads';
import { otherRuntime } from './runtime.ts';

/** Bun's has no `now`. */
const inherited = Object.getPrototypeOf(performance) as Partial<typeof performance>;

/** Monotonic milliseconds. All threads of a process read the same clock. */
export const now: () => number = (inherited.now ?? performance.now).bind(performance);

/** A worker counts the calls of the global one. */
const { waitAsync } = Atomics;
const neverChanges = new Int32Array(new SharedArrayBuffer(8));
const SLEEP = 0;
const TURN = 1;

/** The async context in which it was made. */
export class Context extends AsyncResource {
  constructor() {
    super('hardstop');
  }

  /** Test runners that hunt for open handles ask this. */
  hasRef(): boolean {
    return false;
  }
}

const importContext = new Context();

/** Runs `work` outside the caller's async context, so that what it starts neither sees nor retains that context. */
export function detached<T>(work: () => T): T {
  return importContext.runInAsyncScope(work);
}

/** Calls `wake` on the event loop once `word` has been notified, or after `ms`. Keeps no process alive. */
export function whenNotified(word: Int32Array, index: number, ms: number, wake: () => void): void {
  for (;;) {
    const wait = waitAsync(word, index, Atomics.load(word, index), ms);
    if (wait.async) return void wait.value.then(wake);
  }
}

/** May fire up to a millisecond early. */
export function wakeAfter(ms: number, wake: () => void): void {
  detached(() => whenNotified(neverChanges, SLEEP, Math.max(ms, 1), wake));
}

export function nextTurn(wake: () => void): void {
  detached(() => whenNotified(neverChanges, TURN, Infinity, wake));
  Atomics.notify(neverChanges, TURN);
}

/** A port needs no timer, but only in Node does one that nobody listens to keep the process alive. */
const newAnchor = (): { ref(): unknown; unref(): unknown } =>
  otherRuntime ? setInterval(() => undefined, 2 ** 30) : new MessageChannel().port1;

let anchor: ReturnType<typeof newAnchor> | undefined;
let holds = 0;

/** Keeps the process alive until the matching `releaseProcess`. */
export function holdProcess(): void {
  if (holds++ === 0) (anchor ??= detached(newAnchor)).ref();
}

export function releaseProcess(): void {
  if (--holds === 0) anchor!.unref();
}

export function countHolds(): number {
  return holds;
}
