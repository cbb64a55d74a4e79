import { chores, type Alarm } from '../../base/alarms.ts';
import { Context, now } from '../../base/time.ts';
import { TimeoutError, type Deadline } from '../../index.ts';
import { unfinishedDeadline } from '../unfinished-deadline.ts';
import { PLAIN_WORK, type Effect } from './effects.ts';

/** About 24 days: the longest limit that every server takes. */
const LONGEST_MS = 2 ** 31 - 1;

/** The server's clock may run a little faster than ours. */
const CLOCK_TOLERANCE = 0.99;

/**
 * The time that one statement may take. It is made where the statement is issued, because the driver does the rest in the
 * async context of a socket, which belongs to whichever request opened it.
 */
export class Allowance {
  readonly effect: Effect;
  readonly #checkpoint: string;
  readonly #deadline: Deadline | undefined;
  readonly #context = new Context();
  #refusal: Error | undefined;
  /** A late checkpoint let the statement pass, as `once` has it. */
  #waived = false;
  #granted: { ms: number; at: number } | undefined;
  #alarm: Alarm | undefined;

  /** Outside a deadline the text is not read. */
  constructor(checkpoint: string, readText: () => Effect) {
    const deadline = unfinishedDeadline(checkpoint);
    this.effect = deadline ? readText() : PLAIN_WORK;
    this.#checkpoint = checkpoint;
    this.#deadline = this.effect.exempt ? undefined : deadline;
  }

  get hasDeadline(): boolean {
    return !!this.#deadline;
  }

  get limited(): boolean {
    const deadline = this.#deadline;
    return !!deadline && !this.#waived && deadline.remainingMs <= LONGEST_MS && deadline.covers(this.#checkpoint);
  }

  /** Whether the limit that `grant` gave has run out. */
  get spent(): boolean {
    return !!this.#granted && now() - this.#granted.at >= this.#granted.ms * CLOCK_TOLERANCE;
  }

  inCallerContext<T>(work: () => T): T {
    return this.#context.runInAsyncScope(work);
  }

  /** The checkpoint. Once it has given an error, it keeps giving that one. */
  refusal(): Error | undefined {
    if (this.#refusal || !this.#deadline) return this.#refusal;
    const { expired } = this.#deadline;
    try {
      this.#deadline.check(this.#checkpoint);
      this.#waived = expired;
    } catch (error) {
      this.#refusal = error as Error;
    }
    return this.#refusal;
  }

  /** The checkpoint before the statement's turn. One that closes a transaction needs its turn, for the rollback. */
  earlyRefusal(): Error | undefined {
    return this.effect.closes ? undefined : this.refusal();
  }

  /** Calls `refuse`, never at once, if there comes to be an `earlyRefusal` before `stopWaiting`. */
  wait(refuse: (error: Error) => void): void {
    if (!this.limited || this.effect.closes) return;
    this.#alarm = chores.after(this.#deadline!.remainingMs, () => {
      const error = this.refusal();
      // Without an error, the deadline has been moved.
      if (!error) return this.wait(refuse);
      // A callback that throws must not do so among the alarms.
      this.inCallerContext(() => process.nextTick(refuse, error));
    });
  }

  stopWaiting(): void {
    chores.cancel(this.#alarm);
  }

  /** The limit to give the server now, in whole milliseconds. Only for an allowance that is `limited`. */
  grant(leastMs = 1): number {
    const ms = Math.max(leastMs, Math.ceil(this.#deadline!.remainingMs));
    this.#granted = { ms, at: now() };
    return ms;
  }

  /** For when the user's own limit is the smaller: its expiry is not ours to report. */
  withdraw(): void {
    this.#granted = undefined;
  }

  /** The error for a statement that the server stopped at the granted limit. */
  expiry(cause?: unknown): Error {
    const { allowed, elapsed } = this.#deadline!;
    const error =
      this.refusal() ??
      new TimeoutError(`the statement used up the ${this.#granted!.ms / 1000} s that it had`, { allowed, elapsed });
    // With the `error` option, the TimeoutError is one link down.
    const timeout = error.cause instanceof TimeoutError ? error.cause : error;
    if (cause) Object.defineProperty(timeout, 'cause', { value: cause, writable: true, configurable: true });
    return error;
  }
}
