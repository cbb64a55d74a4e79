// Node keeps a paused thread waiting for as long as another thread's inspector session is attached to it, although its own
// session has told it to go on. So a thread says when it may pause, in memory that it has inherited from the main thread.
import { getEnvironmentData, setEnvironmentData, threadId } from 'node:worker_threads';

const KEY = 'hardstop.pausing';
const PLACES = 1024;

const inherited = getEnvironmentData(KEY) as Int32Array | undefined;
/** Each holds a thread's id, so that what a killed thread has left here means nothing for a later one. */
const places = inherited ?? new Int32Array(new SharedArrayBuffer(4 * PLACES));
if (!inherited) setEnvironmentData(KEY, places);

export function notePause(): void {
  Atomics.store(places, threadId % PLACES, threadId);
}

export function whilePausing(work: () => void): void {
  notePause();
  try {
    work();
  } finally {
    Atomics.compareExchange(places, threadId % PLACES, threadId, 0);
  }
}

export const isPausing = (id: number): boolean => Atomics.load(places, id % PLACES) === id;
