// Time that this thread has spent on what is done once and for all: listing scripts, parsing, searching a package.
import { now } from './time.ts';

let totalMs = 0;
let isLearning = false;
let packages = 0;
let pauseClock: (() => () => void) | undefined;

export const learningMs = (): number => totalMs;
export const packagesLearnt = (): number => packages;

export function notePackageLearnt(): void {
  packages++;
}

export function learn<T>(work: () => T): T {
  if (isLearning) return work();
  const startedAt = now();
  const resume = pauseClock?.();
  isLearning = true;
  try {
    return work();
  } finally {
    resume?.();
    isLearning = false;
    totalMs += now() - startedAt;
  }
}

/** Whatever `work` has to learn is done between `pause` and the function that this gives. */
export function pausingToLearn<T>(pause: () => () => void, work: () => T): T {
  pauseClock = pause;
  try {
    return work();
  } finally {
    pauseClock = undefined;
  }
}
