import type { Alarm } from '../base/alarms.ts';
import {
  asChosenError,
  timeoutError,
  type ExpiryOptions,
  type TimeoutDetails,
  type TimeoutError,
} from '../base/errors.ts';
import { Context } from '../base/time.ts';
import { BlockResult } from './block-result.ts';
import { deadlineAlarms, isDisabled, readClock } from './clock.ts';

export interface CheckpointFilter {
  /** The only checkpoint names that throw. Unnamed checkpoints are skipped too. */
  only?: readonly string[] | undefined;
  /** Checkpoint names that never throw. */
  exclude?: readonly string[] | undefined;
}

export interface CountdownOptions extends ExpiryOptions, CheckpointFilter {
  /** Throw at the first late checkpoint only. */
  once?: boolean | undefined;
}

const NO_OPTIONS: CountdownOptions = {};

/** How many countdowns are telling their listeners that they have ended. */
let ringing = 0;

/** A block that is cut off inside a listener runs no `finally`. */
export function forgetRinging(): void {
  ringing = 0;
}

/** The state behind a `Deadline`, in milliseconds: a limit of its own, within those of the countdowns around it. */
export class Countdown {
  readonly parent: Countdown | undefined;
  readonly options: CountdownOptions;
  startedAt = readClock();
  /** A stopped countdown has no limit of its own, and is never the current one. */
  stopped = false;
  /** The `Deadline` that users hold, made on first use. */
  face: object | undefined;

  #result: BlockResult | undefined;
  #limitMs = Infinity;
  /** Set where the limit was given as another deadline. */
  #source: Countdown | undefined;
  /** A hard limit, which `reset` and `stop` cannot lift. */
  #ceiling: number | undefined;
  #cutBy: { reason: unknown } | undefined;
  #hasThrown = false;
  #controller: AbortController | undefined;
  #listeners: Map<() => void, (() => void) | undefined> | undefined;
  /** Watched countdowns whose end depends on this one's. */
  #followers: Set<Countdown> | undefined;
  #alarm: Alarm | undefined;

  constructor(limit: number | Countdown, parent?: Countdown, options: CountdownOptions = NO_OPTIONS) {
    this.parent = parent;
    this.options = options;
    if (typeof limit === 'number') this.#limitMs = limit;
    else this.#source = limit;
  }

  get ownEnd(): number {
    return Math.min(this.#source?.endsAt ?? this.startedAt + this.#limitMs, this.#ceiling ?? Infinity);
  }

  get endsAt(): number {
    return this.parent ? Math.min(this.ownEnd, this.parent.endsAt) : this.ownEnd;
  }

  get remainingMs(): number {
    return isDisabled() ? Infinity : Math.max(0, this.endsAt - readClock());
  }

  get expired(): boolean {
    return this.endsAt <= readClock() && !isDisabled();
  }

  get elapsedMs(): number {
    return readClock() - this.startedAt;
  }

  get allowedMs(): number {
    const { endsAt } = this;
    return Math.max(0, endsAt === this.startedAt + this.#limitMs ? this.#limitMs : endsAt - this.startedAt);
  }

  /** The countdown that ends this one: an expiry belongs to the scope that set it. */
  get owner(): Countdown {
    return this.parent && this.parent.endsAt < this.ownEnd ? this.parent.owner : this;
  }

  /** How the block that runs under it has fared. */
  get result(): BlockResult {
    return (this.#result ??= new BlockResult());
  }

  get hard(): boolean {
    return this.#ceiling !== undefined;
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      const controller = (this.#controller = new AbortController());
      // Abort listeners run in the context that asked for the signal, not in that of the shared timer.
      const context = new Context();
      this.watch(() => context.runInAsyncScope(() => controller.abort(this.timeoutError())));
      // Only here: a signal that had been seen unaborted must not change between two statements.
      this.poll();
    }
    return this.#controller!.signal;
  }

  /** Whether it has expired. If so, its listeners are told now, and need not wait for the event loop. */
  poll(): boolean {
    if (!this.expired) return false;
    this.#ring();
    return true;
  }

  /** Makes the present limit a hard one. */
  harden(): this {
    this.#ceiling = this.ownEnd;
    return this;
  }

  reset(limitMs: number): void {
    this.#unfollow();
    this.startedAt = readClock();
    this.#limitMs = limitMs;
    this.#source = undefined;
    this.#hasThrown = false;
    if (this.#controller?.signal.aborted && !this.expired) this.#controller = undefined;
    this.moved();
  }

  /** Stops its own clock. Returns the function that starts it again. */
  pause(): () => void {
    const [pausedAt, limitMs, ceiling] = [readClock(), this.#limitMs, this.#ceiling];
    this.#limitMs = Infinity;
    this.#ceiling &&= Infinity;
    this.moved();
    return () => {
      if (this.#cutBy) return;
      const pausedMs = readClock() - pausedAt;
      this.startedAt += pausedMs;
      this.#limitMs = limitMs;
      this.#ceiling = ceiling && ceiling + pausedMs;
      this.moved();
    };
  }

  /** Tells whoever watches this countdown, or one under it, that the end has moved. */
  moved(): void {
    for (const each of [this, ...(this.#followers ?? [])]) {
      each.#arm();
      for (const onMove of [...(each.#listeners?.values() ?? [])]) onMove?.();
    }
  }

  /** Ends the countdown at once and for good. What runs under it fails with `reason`, in place of a `TimeoutError`. */
  cut(reason: unknown): void {
    this.#ceiling = readClock();
    this.#cutBy = { reason };
    for (const each of [this, ...(this.#followers ?? [])]) each.#ring();
  }

  stop(): void {
    if (this.stopped || this.hard) return;
    this.stopped = true;
    this.reset(Infinity);
  }

  /** Whether a checkpoint of this name would throw at the end. */
  covers(name: string | undefined): boolean {
    return this.#accepts(name) && (this.owner === this || this.parent!.covers(name));
  }

  /** Whether an automatic checkpoint has an expiry to throw. */
  get wouldThrowOnce(): boolean {
    return this.expired && this.#lateFor(undefined, true) !== undefined;
  }

  /** With `isAutomatic`, an expiry is thrown only once, and never into one of its own listeners. */
  check(name: string | undefined, isAutomatic = false): void {
    if ((isAutomatic && ringing > 0) || !this.poll()) return;
    const late = this.#lateFor(name, isAutomatic);
    if (!late) return;
    late.#hasThrown = true;
    throw asChosenError(late.#ownError({}), late.options);
  }

  /** Lets an automatic checkpoint throw this expiry, or that of a countdown around it, once more. */
  forgetThrow(): void {
    this.#hasThrown = false;
    this.parent?.forgetThrow();
  }

  timeoutError(details: TimeoutDetails = {}): TimeoutError {
    return this.owner.#ownError(details);
  }

  /** The `TimeoutError`, or what its owner's `error` option makes of it. */
  error(details?: TimeoutDetails): Error {
    return asChosenError(this.timeoutError(details), this.owner.options);
  }

  /** Calls `listener` once, at the end, wherever a `reset` moves that; and `onMove` at each such move. */
  watch(listener: () => void, onMove?: () => void): void {
    (this.#listeners ??= new Map()).set(listener, onMove);
    if (this.#listeners.size === 1) this.#arm();
  }

  unwatch(listener: () => void): void {
    if (this.#listeners?.delete(listener) && this.#listeners.size === 0) this.#arm();
  }

  #accepts(name: string | undefined): boolean {
    const { only, exclude } = this.options;
    if (this.stopped) return true;
    return name === undefined ? !only : (only?.includes(name) ?? true) && !exclude?.includes(name);
  }

  /** A scope's filter also hides a checkpoint from the scopes around it. */
  #lateFor(name: string | undefined, isAutomatic: boolean): Countdown | undefined {
    // To a block, its call's limit and the deadline around that call are one.
    const hasEnded = isAutomatic && this.hard && (this.#hasThrown || (this.parent && this.parent.#hasThrown));
    if (hasEnded || !this.#accepts(name)) return undefined;
    const outer = this.parent && this.parent.#lateFor(name, isAutomatic);
    const late = this.ownEnd <= readClock() && !((isAutomatic || this.options.once) && this.#hasThrown);
    return late && (!outer || this.ownEnd <= outer.ownEnd) ? this : outer;
  }

  #ownError(details: TimeoutDetails): TimeoutError {
    this.result.expire();
    if (this.#cutBy) return this.#cutBy.reason as TimeoutError;
    return timeoutError(this.options, { allowed: this.allowedMs / 1000, elapsed: this.elapsedMs / 1000, ...details });
  }

  #ring(): void {
    const listeners = this.#listeners;
    if (!listeners?.size || !this.expired) return;
    this.#listeners = undefined;
    this.#arm();
    ringing++;
    try {
      for (const listener of listeners.keys()) listener();
    } finally {
      ringing--;
    }
  }

  #arm(): void {
    deadlineAlarms.cancel(this.#alarm);
    if (!this.#listeners?.size) return this.#unfollow();
    for (const leader of this.#leaders()) (leader.#followers ??= new Set()).add(this);
    this.#alarm = deadlineAlarms.set(this.endsAt, () => this.#ring());
  }

  #unfollow(): void {
    for (const leader of this.#leaders()) leader.#followers?.delete(this);
  }

  #leaders(found = new Set<Countdown>()): Set<Countdown> {
    for (const leader of [this.parent, this.#source]) {
      if (leader && !found.has(leader)) leader.#leaders(found.add(leader));
    }
    return found;
  }
}
