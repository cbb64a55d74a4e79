import type { Alarm } from '../base/alarms.ts';
import { isThenable, iteratorOf } from '../base/checks.ts';
import { now } from '../base/time.ts';
import { deadlineAlarms, readClock } from '../deadline/clock.ts';
import { Countdown } from '../deadline/countdown.ts';
import { runUnder } from '../deadline/scope.ts';
import { MOST_AHEAD } from '../pipe/messages.ts';
import type { Reader } from './reader.ts';
import type { Attempt, Ending, Engine, CallPlan } from './strategy.ts';

/** Passes on what a generator yields. `clocks` stand still while it waits for its reader, and the first says when to stop. */
async function relay(generator: unknown, reader: Reader, clocks: Countdown[]): Promise<unknown> {
  const iterator = iteratorOf(generator);
  const [countdown] = clocks as [Countdown];
  while (!countdown.expired) {
    if (reader.waiting === MOST_AHEAD) {
      const resumes = clocks.map((clock) => clock.pause());
      let wake!: () => void;
      await new Promise<void>((resolve) => countdown.watch((reader.onTaken = wake = resolve as () => void)));
      countdown.unwatch(wake);
      for (const resume of resumes) resume();
      continue;
    }
    const { done, value } = await iterator.next();
    if (done) return value;
    reader.add(value);
  }
  await iterator.return?.();
  throw countdown.timeoutError();
}

function start(
  { payload, limitMs, deadline, graceMs, blocking, name, reader }: CallPlan,
  end: (ending: Ending) => void,
): Attempt {
  const startedAt = now();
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
        ranMs: limit.elapsedMs,
      });
  };
  const atLimit = (): void => {
    if (graceMs === 0) expire(false);
    else graceAlarm = deadlineAlarms.set(limit.endsAt + graceMs, () => expire(false));
  };
  const settle = (kind: 'value' | 'thrown', value: unknown): void => {
    if (limit.expired) return expire(readClock() <= limit.endsAt + graceMs);
    if (close()) end({ kind, value, ranMs: limit.elapsedMs });
  };

  try {
    const result = runUnder(countdown, () => {
      const value = reader ? relay(payload.runHere(), reader, [countdown, limit]) : payload.runHere();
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
