import type { Alarm } from '../base/alarms.ts';
import { isThenable } from '../base/checks.ts';
import { now } from '../base/time.ts';
import { deadlineAlarms, readClock } from '../deadline/clock.ts';
import { Countdown } from '../deadline/countdown.ts';
import { runUnder } from '../deadline/scope.ts';
import type { Attempt, Ending, Engine, CallPlan } from './strategy.ts';

function start(
  { payload, limitMs, deadline, graceMs, blocking, name }: CallPlan,
  end: (ending: Ending) => void,
): Attempt {
  const startedAt = now();
  const openedAt = readClock();
  const countdown = new Countdown(limitMs, deadline, { name }).harden();
  let graceAlarm: Alarm | undefined;
  let isOpen = true;

  /** The block may have shortened its own deadline, but that is no expiry of the call's. */
  const limit = new Countdown(limitMs, deadline);
  const close = (): boolean => {
    const wasOpen = isOpen;
    isOpen = false;
    limit.unwatch(atLimit);
    deadlineAlarms.cancel(graceAlarm);
    return wasOpen;
  };
  const expire = (unwound: boolean): void => {
    const by = limit.owner === limit ? 'limit' : 'deadline';
    if (close())
      end({
        kind: 'expired',
        value: { by, phase: 'running', allowedMs: limitMs, unwound },
        ranMs: readClock() - openedAt,
      });
  };
  const atLimit = (): void => {
    if (graceMs === 0) expire(false);
    else graceAlarm = deadlineAlarms.set(limit.endsAt + graceMs, () => expire(false));
  };
  const settle = (kind: 'value' | 'thrown', value: unknown): void => {
    if (limit.expired) return expire(readClock() <= limit.endsAt + graceMs);
    if (close()) end({ kind, value, ranMs: readClock() - openedAt });
  };

  try {
    const result = runUnder(countdown, () => {
      const value = payload.runHere();
      return isThenable(value) ? Promise.resolve(value) : value;
    });
    countdown.result.record(result);
    if (!isThenable(result)) settle('value', result);
    else {
      result.then(
        (value) => settle('value', value),
        (error) => settle('thrown', error),
      );
      if (blocking)
        throw new TypeError(
          'a blocked caller cannot wait for a promise that this thread must settle; await timeout(), or use a worker',
        );
      limit.watch(atLimit);
    }
  } catch (error) {
    settle('thrown', error);
  }
  return { startedAt, stop: (reason) => close() && countdown.cut(reason) };
}

/** Runs the block on this thread, under a deadline. Nothing is copied, and nothing is killed. */
export const cooperative: Engine = { name: 'cooperative', canBlock: true, runsHere: true, start };
