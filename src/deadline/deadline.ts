import { types } from 'node:util';
import { checkSeconds, complaint, numberRule, rule } from '../base/checks.ts';
import { Countdown } from './countdown.ts';
import { currentCountdown, unfinishedCountdown } from './scope.ts';

/** Seconds, or a `Deadline`. */
export type Limit = number | Deadline;

const checkOffset = numberRule('a number of seconds, such as 5 or 0.25', (value) => !Number.isNaN(value));
const checkDate = rule('a Date', types.isDate);
const checkDeadline = rule('a Deadline', (value) => value instanceof Deadline);

/** @internal */
export let countdownOf: (deadline: Deadline) => Countdown;
/** @internal */
export let deadlineOf: (countdown: Countdown) => Deadline;

/** A moment on the monotonic clock. Durations are in seconds, unless their name ends in `Ms`. */
export class Deadline {
  readonly #countdown: Countdown;

  static {
    // Spelled out, because a bundler renames classes.
    Object.defineProperty(this, 'name', { value: 'Deadline' });
    // For patches that reach into code which knows nothing of deadlines. They are bundled apart, hence the registered symbol.
    Object.defineProperty(this, Symbol.for('hardstop.deadline.unfinished'), {
      value(): Deadline | undefined {
        const countdown = unfinishedCountdown();
        return countdown && deadlineOf(countdown);
      },
    });
    countdownOf = (deadline) => deadline.#countdown;
    deadlineOf = (countdown) => (countdown.face ??= new Deadline(countdown)) as Deadline;
  }

  private constructor(countdown: Countdown) {
    if (!(countdown instanceof Countdown)) throw new TypeError('use Deadline.in(seconds) or Deadline.at(date)');
    this.#countdown = countdown;
  }

  /** `seconds` from now. A negative number has already expired. */
  static in(seconds: number): Deadline {
    checkOffset(seconds, 'seconds');
    return deadlineOf(new Countdown(seconds * 1000));
  }

  /** Reads the wall clock once; later changes to it do not move the deadline. */
  static at(date: Date): Deadline {
    checkDate(date, 'date');
    if (Number.isNaN(date.getTime())) throw new RangeError(complaint('date', 'a valid Date', date));
    return deadlineOf(new Countdown(date.getTime() - Date.now()));
  }

  /** The enclosing deadline. It follows `await`, timers and callbacks, and works inside a worker's block. */
  static get current(): Deadline | undefined {
    const countdown = currentCountdown();
    return countdown && deadlineOf(countdown);
  }

  /** The whole time granted, as shortened by enclosing deadlines. */
  get allowed(): number {
    return this.#countdown.allowedMs / 1000;
  }

  get elapsed(): number {
    return this.#countdown.elapsedMs / 1000;
  }

  /** Stops at 0; `Infinity` with no limit. */
  get remaining(): number {
    return this.#countdown.remainingMs / 1000;
  }

  get remainingMs(): number {
    return this.#countdown.remainingMs;
  }

  get expired(): boolean {
    return this.#countdown.poll();
  }

  /** Aborts at expiry, with the `TimeoutError` as its reason. It keeps no process alive. */
  get signal(): AbortSignal {
    return this.#countdown.signal;
  }

  /** Throws if the deadline has expired, unless `only` or `exclude` rules `name` out. */
  check(name?: string): void {
    this.#countdown.check(name);
  }

  /** Whether `only` and `exclude` let checkpoints of this name enforce the deadline. */
  covers(name?: string): boolean {
    return this.#countdown.covers(name);
  }

  /** The earlier of the two. */
  min(other: Deadline): Deadline {
    checkDeadline(other, 'other');
    return other.#countdown.endsAt < this.#countdown.endsAt ? other : this;
  }

  /**
   * Restarts this deadline's own limit, or clears it with `null`; never past an enclosing deadline or a worker's hard
   * limit. A signal that has aborted stays so, and `signal` gives a new one.
   */
  reset(seconds: number | null): void {
    if (seconds !== null) checkSeconds(seconds, 'seconds');
    this.#countdown.reset((seconds ?? Infinity) * 1000);
  }
}

const checkLimit = numberRule(
  'a number of seconds, 0 or more (such as 5 or 0.25), or a Deadline',
  (value) => value >= 0,
);

/** @internal Checks a limit, and gives it as milliseconds or a countdown. */
export function readLimit(limit: Limit): number | Countdown {
  if (limit instanceof Deadline) return countdownOf(limit);
  checkLimit(limit, 'limit');
  return limit * 1000;
}
