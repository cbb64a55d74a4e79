// Which of hardstop's own threads are on their way out. The inspector must not be asked for a list of threads meanwhile.
import type { Worker } from 'node:worker_threads';
import { now } from './time.ts';

/** A thread that takes longer is held in a native call, or has ended while this thread was too busy to hear of it. */
const LONGEST_ENDING_MS = 250;

const ending = new Map<Worker, number>();

export function noteEnding(worker: Worker): void {
  const hasEnded = worker.threadId < 0;
  if (hasEnded || ending.has(worker)) return;
  ending.set(worker, now());
  worker.once('exit', () => ending.delete(worker));
}

export const isAnyThreadEnding = (): boolean => [...ending.values()].some((at) => now() < at + LONGEST_ENDING_MS);
