// Timers and handles that a block leaves behind would run during another call, and could stall it or make it fail.
import { countHolds } from '../base/time.ts';

interface Timer {
  _destroyed?: boolean;
  unref(): unknown;
}

let before: string[] = [];
let holdsBefore = 0;
let unreferenced: Timer[] = [];

/** Node lists only the timers that keep the process alive, so the others are noted as they are let go. Returns its undo. */
export function watchTimers(): () => void {
  const sample = setTimeout(() => undefined);
  clearTimeout(sample);
  const prototype = Object.getPrototypeOf(sample) as Timer;
  const { unref } = prototype;
  prototype.unref = function (this: Timer) {
    if (unreferenced.push(this) % 1024 === 0) unreferenced = unreferenced.filter(isPending);
    return unref.call(this);
  };
  return () => (prototype.unref = unref);
}

const isPending = (timer: Timer): boolean => !timer._destroyed;

export function markResources(): void {
  before = process.getActiveResourcesInfo();
  holdsBefore = countHolds();
  if (unreferenced.length > 0) unreferenced = [];
}

/** What has been opened since the mark, and is still open. `'io'` may be only a request or a handle that is closing. */
export function findLeftovers(): 'none' | 'io' | 'callbacks' {
  if (countHolds() > holdsBefore || unreferenced.some(isPending)) return 'callbacks';
  const open = process.getActiveResourcesInfo();
  if (open.length === before.length && open.every((type, index) => type === before[index])) return 'none';
  for (const type of before) if (open.includes(type)) open.splice(open.indexOf(type), 1);
  if (open.length === 0) return 'none';
  return open.includes('Timeout') || open.includes('Immediate') ? 'callbacks' : 'io';
}
