import { types } from 'node:util';
import { asChosenError, CaptureError, formatSeconds, timeoutError } from '../base/errors.ts';
import { events, nameOfError, type CallEvent } from '../base/events.ts';
import { appendCallerStack } from '../base/stacks.ts';
import { holdProcess, now, releaseProcess } from '../base/time.ts';
import { isDisabled } from '../deadline/clock.ts';
import { Countdown } from '../deadline/countdown.ts';
import { currentCountdown, publishOutsideDeadline } from '../deadline/scope.ts';
import { cooperative } from './cooperative.ts';
import { defaults, engineOf, type TimeoutOptions } from './options.ts';
import { blockUntil } from './channels/polling.ts';
import { offAbort, onAbort } from './signals.ts';
import type { Ending, Engine, Expiry, CallPlan } from './strategy.ts';
import type { Payload } from './payload.ts';
import type { Reader } from './reader.ts';

/** How a call ended. `'timeout'` is for its own limit only. `elapsed` is in seconds. */
export type Outcome<T> =
  | { status: 'ok'; value: T; elapsed: number }
  | { status: 'timeout'; error: Error; elapsed: number }
  | { status: 'error'; error: unknown; elapsed: number };

const NO_OPTIONS: TimeoutOptions = {};
const AUTO_CHECK_GRACE = 0.1;

const expiredAtOnce = (by: Expiry['by']): Ending => ({
  kind: 'expired',
  value: { by, phase: 'waiting', allowedMs: 0, unwound: false },
  ranMs: 0,
});

/** @internal One call of a timeout function, from its checked arguments to its outcome. */
export class Call implements CallPlan {
  readonly payload: Payload;
  readonly limitMs: number;
  readonly deadline: Countdown | undefined;
  readonly graceMs: number;
  readonly waitMs: number;
  readonly trace: boolean;
  readonly autoCheck: boolean;
  reader: Reader | undefined;
  readonly blocking: boolean;
  readonly name: string | undefined;
  readonly #options: TimeoutOptions;
  readonly #engine: Engine;
  readonly #limit: Countdown | undefined;
  readonly #enclosing = currentCountdown();
  readonly #calledAt = now();
  readonly #allowedMs: number;

  constructor(payload: Payload, limit: number | Countdown, options: TimeoutOptions = NO_OPTIONS, blocking = false) {
    const disabled = isDisabled();
    this.payload = payload;
    this.#options = options;
    this.#limit = typeof limit === 'number' ? undefined : limit;
    this.limitMs = typeof limit === 'number' && !disabled ? limit : Infinity;
    this.deadline =
      this.#limit && this.#enclosing ? new Countdown(this.#limit, this.#enclosing) : (this.#limit ?? this.#enclosing);
    this.#allowedMs = Math.min(this.limitMs, this.deadline?.remainingMs ?? Infinity);
    this.waitMs = (options.waitTimeout ?? Infinity) * 1000;
    this.trace = options.trace ?? defaults.trace ?? false;
    this.blocking = blocking;
    this.name = options.name;
    // A blocked caller cannot run an async block itself, so that one still goes to a worker.
    const staysHere = disabled && !(blocking && types.isAsyncFunction(payload.fn));
    this.#engine = staysHere ? cooperative : engineOf(options.strategy ?? defaults.strategy);
    this.autoCheck = (options.autoCheck ?? defaults.autoCheck ?? false) && !this.#engine.runsHere;
    this.graceMs = (options.grace ?? defaults.grace ?? (this.autoCheck ? AUTO_CHECK_GRACE : 0)) * 1000;
  }

  run(): Promise<Ending> {
    return new Promise((resolve) => {
      holdProcess();
      this.start((ending) => {
        releaseProcess();
        resolve(ending);
      });
    });
  }

  runBlocking(): Ending {
    if (!this.#engine.canBlock) {
      throw new TypeError(
        `the blocking functions cannot use the '${this.#engine.name}' strategy; pass { strategy: 'thread' }, or await timeout()`,
      );
    }
    let ending: Ending | undefined;
    this.start((ended) => (ending = ended));
    if (!ending) blockUntil(() => ending !== undefined);
    return ending!;
  }

  /** To be called by the function that the caller awaits, so that an error's stack shows that caller. */
  conclude<T>(ending: Ending): Outcome<T> {
    const { kind, value, ranMs } = ending;
    const elapsed = (this.#limit ? now() - this.#calledAt : ranMs) / 1000;
    let outcome: Outcome<T>;
    if (kind === 'value') {
      if (value === undefined && !this.reader) this.payload.warnOfLostWrite();
      outcome = { status: 'ok', value: value as T, elapsed };
    } else if (kind === 'expired') {
      const isOwn = value.by !== 'deadline' || this.#ownsDeadline();
      const error = this.#expiryError(value, ranMs, isOwn);
      outcome = isOwn
        ? { status: 'timeout', error, elapsed: value.by === 'wait' ? (now() - this.#calledAt) / 1000 : elapsed }
        : { status: 'error', error, elapsed };
    } else {
      if (kind === 'failed' || (kind === 'thrown' && !this.#engine.runsHere))
        appendCallerStack(value, this.conclude, kind === 'thrown');
      outcome = { status: 'error', error: value, elapsed };
    }
    if (events.hasSubscribers) this.#publish(ending, outcome);
    return outcome;
  }

  /** Keeps no process alive. */
  start(end: (ending: Ending) => void): void {
    const { signal } = this.#options;
    if (signal?.aborted) return end({ kind: 'aborted', value: signal.reason, ranMs: 0 });
    if (this.#allowedMs === 0) return end(expiredAtOnce(this.deadline?.expired ? 'deadline' : 'limit'));
    try {
      if (signal) this.#startWithSignal(signal, end);
      else this.#engine.start(this, end);
    } catch (value) {
      // Capture ends with the deadline.
      end(
        this.deadline?.expired && !(value instanceof CaptureError)
          ? expiredAtOnce('deadline')
          : { kind: 'failed', value, ranMs: 0 },
      );
    }
  }

  #startWithSignal(signal: AbortSignal, end: (ending: Ending) => void): void {
    let hasEnded = false;
    const finish = (ending: Ending): void => {
      hasEnded = true;
      offAbort(signal, abort);
      end(ending);
    };
    const abort = (): void => {
      if (hasEnded) return;
      const ranMs = now() - (attempt.startedAt ?? Infinity);
      attempt.stop(signal.reason);
      finish({ kind: 'aborted', value: signal.reason, ranMs: Math.max(ranMs, 0) });
    };
    const attempt = this.#engine.start(this, finish);
    // A block that runs on this thread may have aborted the signal already.
    if (signal.aborted) abort();
    else if (!hasEnded) onAbort(signal, abort);
  }

  #ownsDeadline(): boolean {
    const limit = this.#limit;
    const enclosing = this.#enclosing;
    return limit !== undefined && (!enclosing || limit === enclosing || limit.endsAt < enclosing.endsAt);
  }

  #expiryError({ by, phase, allowedMs, blockStack }: Expiry, ranMs: number, isOwn: boolean): Error {
    const details = { strategy: this.#engine.name, phase, blockStack };
    if (!isOwn) return this.#enclosing!.error(details);
    const limit = by === 'deadline' ? this.#limit! : undefined;
    const allowed = (limit?.allowedMs ?? allowedMs) / 1000;
    const elapsed = (limit?.elapsedMs ?? (by === 'wait' ? now() - this.#calledAt : ranMs)) / 1000;
    const options = this.#options;
    const label = this.name === undefined ? '' : `${this.name}: `;
    const message =
      options.message ?? (by === 'wait' ? `${label}no worker was free within ${formatSeconds(allowed)}` : undefined);
    return asChosenError(timeoutError({ message, name: this.name }, { ...details, allowed, elapsed }), options);
  }

  #publish({ kind, value, ranMs }: Ending, outcome: Outcome<unknown>): void {
    const words: Record<Ending['kind'], CallEvent['outcome']> = {
      value: 'ok',
      thrown: 'error',
      failed: 'error',
      aborted: 'aborted',
      expired: kind === 'expired' && value.unwound && this.graceMs > 0 ? 'soft_timeout' : 'timeout',
    };
    const event: CallEvent = {
      type: 'call',
      name: this.name,
      strategy: this.#engine.name,
      allowedMs: this.#allowedMs,
      waitedMs: Math.max(0, now() - this.#calledAt - ranMs),
      elapsedMs: ranMs,
      outcome: words[kind],
      errorName: outcome.status === 'ok' ? undefined : nameOfError(outcome.error),
      captureMs: this.payload.captureMs,
    };
    publishOutsideDeadline(event);
  }
}

/** @internal */
export function unwrap<T>(outcome: Outcome<T>): T {
  if (outcome.status === 'ok') return outcome.value;
  throw outcome.error;
}
