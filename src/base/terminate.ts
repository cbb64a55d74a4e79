import { chores } from './alarms.ts';

const FIRST_WAIT_MS = 20;
const WAIT_FACTOR = 4;

/**
 * Calls `terminate`, and again ever more seldom until its promise settles. A termination that lands while the thread's inspector
 * evaluates something ends only that, and the code around it would run for ever.
 */
export function keepTerminating(terminate: () => Promise<unknown>, waitMs = FIRST_WAIT_MS): Promise<void> {
  const again = chores.after(waitMs, () => void keepTerminating(terminate, WAIT_FACTOR * waitMs));
  const stop = (): void => chores.cancel(again);
  return terminate().then(stop, stop);
}
