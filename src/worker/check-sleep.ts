// Even a test that never passes keeps V8 from hoisting work out of a loop. So while the limit is far off, the checkpoints of
// `autoCheck` sleep behind a constant, and cost nothing. Changing it makes V8 drop the code that relied on it, in mid-loop too.
import { now } from '../base/time.ts';
import { AWAKE } from '../syntax/checks.ts';

/** Each change has the code optimised again, so calls that need them must not take turns with sleep. */
const STAY_AWAKE_MS = 5000;

let neededAt = -Infinity;

const isNeeded = (): boolean => now() < neededAt + STAY_AWAKE_MS;

function setAwake(value: boolean): void {
  if (Reflect.get(globalThis, AWAKE) === value) return;
  // A global that has once been changed is never a constant again, but a new one is.
  Reflect.deleteProperty(globalThis, AWAKE);
  Object.defineProperty(globalThis, AWAKE, { value, configurable: true });
}

export function wake(): void {
  neededAt = now();
  setAwake(true);
}

export function sleepIfUnneeded(): void {
  if (!isNeeded()) setAwake(false);
  // The interrupt that wakes them may have come just now.
  if (isNeeded()) setAwake(true);
}
