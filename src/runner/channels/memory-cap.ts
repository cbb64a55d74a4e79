// What `memoryMb` means to V8, in a thread and in a process.
import type { ResourceLimits } from 'node:worker_threads';
import { WorkerError } from '../../base/errors.ts';
import { flaggedYoungBytes, MB } from '../../base/heap.ts';

const LARGEST_YOUNG_MB = 48;

let hasWarned = false;

export function outOfMemory(memoryMb: number | undefined, details: object): WorkerError {
  const message =
    memoryMb === undefined
      ? 'the worker ran out of memory'
      : `the worker used more than its ${memoryMb} MB; raise memoryMb, or use less`;
  return new WorkerError(message, { ...details, code: 'ERR_WORKER_OUT_OF_MEMORY' });
}

export function heapLimits(memoryMb: number): ResourceLimits {
  const maxYoungGenerationSizeMb = Math.min(Math.max(memoryMb / 8, 2), LARGEST_YOUNG_MB);
  return { maxOldGenerationSizeMb: memoryMb, maxYoungGenerationSizeMb };
}

/** Makes V8 collect garbage near the cap, but leaves the end to the watchdog: V8's own abort prints a page of noise. */
export function heapFlags(memoryMb: number): string[] {
  return [
    `--max-old-space-size=${Math.ceil(memoryMb) + 24}`,
    `--max-semi-space-size=${Math.min(Math.ceil(memoryMb / 32), 16)}`,
  ];
}

/** V8's flags hold for the whole process, and beat a thread's own limits. `heapLimit` is what the thread really got. */
export function warnIfUncapped(memoryMb: number, heapLimit: number): void {
  // V8 may round the young generation up to twice its size.
  const young = flaggedYoungBytes() ?? 2 * heapLimits(memoryMb).maxYoungGenerationSizeMb! * MB;
  if (hasWarned || heapLimit <= memoryMb * MB + young) return;
  hasWarned = true;
  process.emitWarning(
    `memoryMb: ${memoryMb} does not hold: a flag such as --max-old-space-size gives every thread of this process ` +
      `${Math.round(heapLimit / MB)} MB. Leave the flag out, or pass { isolation: 'process' }.`,
    { code: 'HARDSTOP_MEMORY_CAP' },
  );
}
