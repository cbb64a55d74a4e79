// Jobs outlive the release that queued them. A change to this format takes a new version, and old ones must still open.
import { UnrecoverableError } from 'bullmq';
import { complaint, isObject, show } from '../../base/checks.ts';

/** The key in a job's options. BullMQ stores keys that it does not know. */
const KEY = 'hardstopDeadline';
const VERSION = 1;

/** The moment is text because Redis encodes a job's options again, and keeps only 14 digits of a number. */
export function storeDeadline(at: Date): object {
  return { [KEY]: { version: VERSION, at: at.toISOString() } };
}

/** Gives `undefined` only for a job with no deadline: one that cannot be read must not pass for none. */
export function readStoredDeadline(jobOptions: object): Date | undefined {
  const stored: unknown = Reflect.get(jobOptions, KEY);
  if (stored === undefined) return undefined;
  const { version, at, ...others } = (isObject(stored) ? stored : {}) as Record<string, unknown>;
  if (Number.isInteger(version) && (version as number) > VERSION) {
    // Left open to retries: during a rolling upgrade, the next attempt may reach a worker that can read it.
    throw new Error(
      `the job's ${KEY} has version ${show(version)}, and this hardstop reads only version ${VERSION}; upgrade hardstop on this worker`,
    );
  }
  const date = new Date(typeof at === 'string' ? at : NaN);
  // Other spellings may be read in local time, or roll over into the next month.
  if (version === VERSION && typeof at === 'string' && date.toJSON() === at && Object.keys(others).length === 0)
    return date;
  const wanted = `what addWithDeadline() stores, such as { version: ${VERSION}, at: '2030-01-31T12:00:00.000Z' }`;
  throw new UnrecoverableError(complaint(`the job's ${KEY}`, wanted, stored));
}
