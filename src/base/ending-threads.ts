// Which of the threads that hardstop uses are on their way out. The inspector must not be asked for a list of threads meanwhile.
import type { Worker } from 'node:worker_threads';
import { now } from './time.ts';

/** A thread that takes longer is held in a native call, or has ended while this thread was too busy to hear of it. */
const LONGEST_ENDING_MS = 250;

const ending = new Map<Promise<unknown>, number>();

export function noteEndingUntil(ended: Promise<unknown>): void {
  const forget = (): void => void ending.delete(ended);
  ending.set(ended, now());
  ended.then(forget, forget);
}

export function noteEnding(worker: Worker): void {
  const hasEnded = worker.threadId < 0;
  if (!hasEnded) noteEndingUntil(new Promise((resolve) => worker.once('exit', resolve)));
}

export const isAnyThreadEnding = (): boolean => [...ending.values()].some((at) => now() < at + LONGEST_ENDING_MS);
