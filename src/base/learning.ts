// Time that this thread has spent on what is done once and for all: listing scripts, parsing, searching a package.
import { now } from './time.ts';

let totalMs = 0;
let isLearning = false;

export const learningMs = (): number => totalMs;

export function learn<T>(work: () => T): T {
  if (isLearning) return work();
  const startedAt = now();
  isLearning = true;
  try {
    return work();
  } finally {
    isLearning = false;
    totalMs += now() - startedAt;
  }
}
