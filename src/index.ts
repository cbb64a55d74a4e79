export { CaptureError, OutOfTimeError, TimeoutError, WorkerError } from './base/errors.ts';
export { subscribe } from './base/events.ts';
export { logEvents } from './base/log-events.ts';
export { budget } from './deadline/budget.ts';
export { closeOnExpiry } from './deadline/close-on-expiry.ts';
export { Deadline } from './deadline/deadline.ts';
export { addCheckpoints, clearDeadlineAfter } from './deadline/hooks.ts';
export { checkpoint, clearDeadlines, shield, startDeadline, withDeadline } from './deadline/with-deadline.ts';
export { remote } from './pipe/remote.ts';
export { transfer } from './pipe/transfer.ts';
export { adaptive } from './runner/adaptive.ts';
export { timeoutEach } from './runner/each.ts';
export { hedged } from './runner/hedged.ts';
export { configure } from './runner/options.ts';
export { createPool } from './runner/pool/create-pool.ts';
export {
  justOptionalTimeout,
  justTimeout,
  optionalTimeout,
  timeLimited,
  timeLimitedSync,
  timeout,
  timeoutSync,
  tryTimeout,
} from './runner/timeouts.ts';
export { unsafeTimeout } from './runner/unsafe.ts';

export type { CallEvent, HardstopEvent } from './base/events.ts';
export type { Limit } from './deadline/deadline.ts';
export type { DeadlineOptions } from './deadline/with-deadline.ts';
export type { Remote } from './pipe/remote.ts';
export type { Outcome } from './runner/call.ts';
export type { TimeoutOptions } from './runner/options.ts';
export type { Pool, PoolOptions } from './runner/pool/create-pool.ts';
export type { Strategy } from './runner/strategy.ts';
