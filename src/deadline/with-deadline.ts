import { checkBoolean, checkFunction, checkOptions, checkStrings, expiryRules, isThenable } from '../base/checks.ts';
import { TimeoutError } from '../base/errors.ts';
import { events, nameOfError, type CallEvent } from '../base/events.ts';
import { readClock } from './clock.ts';
import { Countdown, type CountdownOptions } from './countdown.ts';
import { deadlineOf, readLimit, type Deadline, type Limit } from './deadline.ts';
import { startingUnder } from './lazy-result.ts';
import { currentCountdown, enter, runUnder, publishOutsideDeadline } from './scope.ts';

export interface DeadlineOptions extends CountdownOptions {
  /** A block that returns after the deadline throws. */
  strict?: boolean | undefined;
}

export interface DeadlineHandle extends Disposable {
  readonly deadline: Deadline;
  /** Ends the deadline, from any async context. A second call does nothing. */
  stop(): void;
}

const rules = { ...expiryRules, only: checkStrings, exclude: checkStrings, once: checkBoolean, strict: checkBoolean };

function open(limit: Limit | null, parent: Countdown | undefined, options?: CountdownOptions): Countdown {
  return new Countdown(limit === null ? Infinity : readLimit(limit), parent, options);
}

function runBlock<T>(countdown: Countdown, block: () => T): T {
  return startingUnder(countdown, countdown.result.record(runUnder(countdown, block)));
}

/** @internal Calls `ended` once `block` has returned, or thrown, or its promise has settled. `ended` may throw. */
export function whenEnded<T>(block: () => T, ended: (failure?: { error: unknown }) => void): T {
  const succeed = <V>(value: V): V => {
    ended();
    return value;
  };
  const fail = (error: unknown): never => {
    ended({ error });
    throw error;
  };
  let result: T;
  try {
    result = block();
  } catch (error) {
    return fail(error);
  }
  return isThenable(result) ? (Promise.resolve(result).then(succeed, fail) as T) : succeed(result);
}

/**
 * Calls `block` here, under a deadline, and returns what it returns. It interrupts nothing: the block stops at a
 * `checkpoint()`, or through the deadline's signal. Nested deadlines only shorten; `null` adds no limit.
 */
export function withDeadline<T>(limit: Limit | null, block: (deadline: Deadline) => T, options?: DeadlineOptions): T {
  checkOptions(options, rules);
  const countdown = open(limit, currentCountdown(), options);
  checkFunction(block, 'block');
  const run = (): T => block(deadlineOf(countdown));
  const { startedAt, allowedMs } = countdown;

  const publish = (outcome: CallEvent['outcome'], error?: unknown): void => {
    const times = { allowedMs, waitedMs: 0, elapsedMs: readClock() - startedAt };
    const errorName = nameOfError(error);
    publishOutsideDeadline({
      type: 'call',
      name: options?.name,
      strategy: 'deadline',
      ...times,
      outcome,
      errorName,
      captureMs: 0,
    });
  };
  const ended = (failure?: { error: unknown }): void => {
    if (failure) {
      const error = failure.error as Error | undefined;
      const timedOut = countdown.expired && [error, error?.cause].some((link) => link instanceof TimeoutError);
      return publish(timedOut ? 'timeout' : 'error', error);
    }
    if (!options?.strict || !countdown.expired) return publish('ok');
    const error = countdown.error();
    publish('timeout', error);
    throw error;
  };
  return runBlock(countdown, options?.strict || events.hasSubscribers ? () => whenEnded(run, ended) : run);
}

/** Throws if the enclosing deadline has expired. Outside a deadline it does nothing. */
export function checkpoint(name?: string): void {
  currentCountdown()?.check(name);
}

/** Runs clean-up under its own limit, hidden from enclosing deadlines. It does not delay a kill: `grace` does. */
export function shield<T>(limit: Limit | null, block: (deadline: Deadline) => T): T {
  const countdown = open(limit, undefined);
  checkFunction(block, 'block');
  return runBlock(countdown, () => block(deadlineOf(countdown)));
}

/** Opens a deadline for the rest of this async context, for hooks that cannot wrap. Prefer `withDeadline`. */
export function startDeadline(limit: Limit): DeadlineHandle {
  const countdown = new Countdown(readLimit(limit), currentCountdown());
  const stop = (): void => countdown.stop();
  enter(countdown);
  return { deadline: deadlineOf(countdown), stop, [Symbol.dispose]: stop };
}

/** Ends every enclosing deadline, for all the code that runs under them. The limit of a `timeout` stays. */
export function clearDeadlines(): void {
  for (let countdown = currentCountdown(); countdown && !countdown.hard; countdown = countdown.parent) countdown.stop();
}
