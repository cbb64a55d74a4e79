// What the time means for an attempt that has been sent to a worker.
import type { Channel } from '../channels/channel.ts';
import type { CallPlan } from '../strategy.ts';

/** Loading packages and copying the result are not charged to the block, but cannot take for ever either. */
export const OVERHEAD_LIMIT_MS = 60_000;
/** A paused clock is looked at no more often than this. */
const PAUSED_LOOK_MS = 5;

export interface Times {
  sentAt: number;
  /** Of the enclosing deadline. */
  endsAt: number;
  /** When the checkpoints of `autoCheck` were told that the time is up. */
  toldAt: number | undefined;
}

/** A number is the time of the next look. */
export type Verdict = number | 'never started' | 'tell the block' | 'stop the block';

/** How long after the block's start there is first something to do. */
export function firstLookMs({ limitMs, graceMs, autoCheck }: CallPlan): number {
  return Math.min(autoCheck ? limitMs : limitMs + graceMs, OVERHEAD_LIMIT_MS);
}

export function verdictAt(time: number, plan: CallPlan, channel: Channel, { sentAt, endsAt, toldAt }: Times): Verdict {
  const { limitMs, graceMs, autoCheck } = plan;
  const { isPaused, startedAt } = channel;
  if (startedAt === undefined) {
    if (time - sentAt >= OVERHEAD_LIMIT_MS) return 'never started';
    // The block cannot be due sooner than a whole limit from now.
    return time < endsAt ? Math.min(time + Math.max(firstLookMs(plan), 1), endsAt) : 'stop the block';
  }
  const earliestLook = isPaused ? Math.min(time + PAUSED_LOOK_MS, endsAt) : time;
  const dueAt = Math.min(startedAt + limitMs, endsAt);
  if (autoCheck && toldAt === undefined) return time < dueAt ? Math.max(dueAt, earliestLook) : 'tell the block';
  // If this thread was busy at the limit, the block has heard of it only later.
  const stopAt = (toldAt ?? dueAt) + graceMs;
  return time < stopAt ? Math.max(stopAt, earliestLook) : 'stop the block';
}
