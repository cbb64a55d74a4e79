// Time that this thread has spent on what is done once and for all: listing scripts, parsing, searching a package.
import { now } from './time.ts';

let totalMs = 0;
let isLearning = false;
let packages = 0;

export const learningMs = (): number => totalMs;
export const packagesLearnt = (): number => packages;

export function notePackageLearnt(): void {
  packages++;
}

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
