// What the time means for an attempt that has been sent to a worker.
import { now } from '../../base/time.ts';
import type { Channel } from '../channels/channel.ts';
import type { CallPlan } from '../strategy.ts';

/** Loading packages and copying the result are not charged to the block, but cannot take for ever either. */
export const OVERHEAD_LIMIT_MS = 60_000;
/** A paused clock is looked at no more often than this. */
const PAUSED_LOOK_MS = 5;
/** Sleeping checkpoints are woken this long before the limit, since an interrupt may have to wait. */
const WAKE_AHEAD_MS = 50;

export interface Times {
  sentAt: number;
  /** Of the enclosing deadline. */
  endsAt: number;
  /** When the checkpoints of `autoCheck` were told that the time is up. */
  toldAt: number | undefined;
  /** Whether they may be asleep, and have yet to be woken. */
  isAsleep: boolean;
}

/** A number is the time of the next look. */
export type Verdict = number | 'never started' | 'wake the checks' | 'tell the block' | 'stop the block';

/** Whether the checkpoints would sleep for at least half of the call. */
export const isWorthSleeping = ({ autoCheck, limitMs }: CallPlan, endsAt: number): boolean =>
  autoCheck && Math.min(limitMs, endsAt - now()) >= 2 * WAKE_AHEAD_MS;

/** When to look first at a block that has not started by `time`. It cannot be due sooner than a whole limit from then. */
export function firstLookAt(time: number, plan: CallPlan, { endsAt, isAsleep }: Times): number {
  const afterMs = Math.min(plan.autoCheck ? plan.limitMs : plan.limitMs + plan.graceMs, OVERHEAD_LIMIT_MS);
  return Math.min(time + afterMs, endsAt) - (isAsleep ? WAKE_AHEAD_MS : 0);
}

export function verdictAt(time: number, plan: CallPlan, channel: Channel, times: Times): Verdict {
  const { limitMs, graceMs, autoCheck } = plan;
  const { isPaused, startedAt } = channel;
  const { sentAt, endsAt, toldAt, isAsleep } = times;
  if (startedAt === undefined) {
    if (time - sentAt >= OVERHEAD_LIMIT_MS) return 'never started';
    if (time >= endsAt) return 'stop the block';
    if (isAsleep && time >= endsAt - WAKE_AHEAD_MS) return 'wake the checks';
    return Math.min(Math.max(firstLookAt(time, plan, times), time + 1), endsAt);
  }
  const limitAt = isPaused ? Math.max(startedAt + limitMs, time + PAUSED_LOOK_MS) : startedAt + limitMs;
  const dueAt = Math.min(limitAt, endsAt);
  if (isAsleep) return time < dueAt - WAKE_AHEAD_MS ? dueAt - WAKE_AHEAD_MS : 'wake the checks';
  if (autoCheck && toldAt === undefined) return time < dueAt ? dueAt : 'tell the block';
  // If this thread was busy at the limit, the block has heard of it only later.
  const stopAt = (toldAt ?? dueAt) + graceMs;
  return time < stopAt ? stopAt : 'stop the block';
}
