// How much more this thread's heap can take. V8 ends the whole process when the old generation is full.
import { runInNewContext } from 'node:vm';
import { resourceLimits } from 'node:worker_threads';

export const MB = 2 ** 20;
/** V8 gives up a little before its limit, once collecting garbage takes most of its time. */
const USABLE_SHARE = 0.95;
const LARGEST_DEFAULT_YOUNG_BYTES = 192 * MB;

const v8 = (): typeof import('node:v8') => process.getBuiltinModule('node:v8');

/** The size that one of V8's flags was given, in bytes. These flags hold for every thread of the process. */
function flaggedBytes(name: string): number | undefined {
  const flags = [process.env['NODE_OPTIONS'] ?? '', ...process.execArgv].join(' ').replaceAll('_', '-');
  const megabytes = [...flags.matchAll(new RegExp(`--${name}=(\\d+)`, 'g'))].at(-1)?.[1];
  return Number(megabytes) * MB || undefined;
}

/** The young generation is three semi-spaces, and V8 rounds their size up to a power of two. */
export function flaggedYoungBytes(): number | undefined {
  const semiSpace = flaggedBytes('max-semi-space-size');
  return semiSpace && 3 * 2 ** Math.ceil(Math.log2(semiSpace));
}

/** V8 tells only the sum of both generations, and the young one's size differs between versions and machines. */
function findOldLimit(total: number): number {
  const flagged = flaggedBytes('max-old-space-size');
  if (flagged && flagged < total) return flagged;
  const young = flaggedYoungBytes() ?? (resourceLimits.maxYoungGenerationSizeMb ?? 0) * MB;
  return total - (young > 0 && young < total ? young : Math.min(total / 10, LARGEST_DEFAULT_YOUNG_BYTES));
}

let oldLimit: number | undefined;
let collect: (() => void) | undefined;

export function collectGarbage(): void {
  if (!collect) {
    const isExposed = runInNewContext('typeof gc') === 'function';
    if (!isExposed) v8().setFlagsFromString('--expose-gc');
    collect = runInNewContext('gc') as () => void;
    if (!isExposed) v8().setFlagsFromString('--no-expose-gc');
  }
  collect();
}

/** Garbage is no reason to refuse, so it is collected before the answer is no. */
export function hasHeapRoom(bytes: number): boolean {
  const { used_heap_size: used, heap_size_limit: total } = v8().getHeapStatistics();
  const usable = USABLE_SHARE * (oldLimit ??= findOldLimit(total));
  if (used + bytes <= usable) return true;
  if (bytes > usable) return false;
  collectGarbage();
  return v8().getHeapStatistics().used_heap_size + bytes <= usable;
}
