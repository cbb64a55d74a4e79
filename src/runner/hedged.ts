import type { Alarm } from '../base/alarms.ts';
import { checkOptions, checkSeconds, complaint, countRule, rule } from '../base/checks.ts';
import { events } from '../base/events.ts';
import { madeBy } from '../base/made.ts';
import { deadlineAlarms } from '../deadline/clock.ts';
import { Countdown } from '../deadline/countdown.ts';
import { Context, now } from '../base/time.ts';
import { checkStrategy, engineOf } from './options.ts';
import { limits } from './channels/polling.ts';
import {
  asStrategy,
  type Attempt,
  type Ending,
  type Engine,
  type CallPlan,
  type Strategy,
  type StrategyChoice,
} from './strategy.ts';

export interface HedgedOptions {
  /** Seconds between launches. */
  after: number;
  /** The most attempts, the first included. Default: 2. */
  max?: number | undefined;
  /** Your word that the block may safely run more than once, and be stopped halfway. */
  idempotent: true;
  /** Where each attempt runs. Default: `'thread'`. */
  strategy?: StrategyChoice | undefined;
}

const IDEMPOTENT = 'true, to say that the block may safely run more than once';
const rules = {
  after: checkSeconds,
  max: countRule(1),
  idempotent: rule(IDEMPOTENT, (value) => value === true),
  strategy: checkStrategy,
};

class Race implements Attempt {
  readonly #engine: Engine;
  readonly #plan: CallPlan;
  readonly #afterMs: number;
  readonly #end: (ending: Ending) => void;
  /** Blocks that run here go by the deadlines' clock, which a test may hold. */
  readonly #alarms: typeof limits;
  readonly #context = new Context();
  readonly #running = new Set<{ attempt?: Attempt }>();
  #launchesLeft: number;
  #launched = 0;
  #first: Attempt | undefined;
  #startedAt: number | undefined;
  /** The one limit, as a moment, once the first attempt has started. */
  #shared: Countdown | undefined;
  #alarm: Alarm | undefined;
  #failure: Ending | undefined;

  constructor(engine: Engine, plan: CallPlan, afterMs: number, max: number, end: (ending: Ending) => void) {
    this.#engine = engine;
    this.#plan = plan;
    this.#afterMs = afterMs;
    this.#launchesLeft = max;
    this.#end = end;
    this.#alarms = engine.runsHere ? deadlineAlarms : limits;
    plan.payload.isRepeated = true;
    if (engine.runsHere) this.#shared = new Countdown(plan.limitMs, plan.deadline);
    this.#first = this.#launch(plan);
  }

  get startedAt(): number | undefined {
    return (this.#startedAt ??= this.#first?.startedAt);
  }

  stop(reason?: unknown): void {
    this.#launchesLeft = 0;
    this.#alarms.cancel(this.#alarm);
    const running = [...this.#running];
    this.#running.clear();
    for (const { attempt } of running.reverse()) attempt?.stop(reason);
  }

  #launch(plan: CallPlan): Attempt {
    const entry: { attempt?: Attempt } = {};
    const isFirst = this.#launched++ === 0;
    this.#launchesLeft--;
    this.#running.add(entry);
    try {
      entry.attempt = this.#engine.start(plan, (ending) => this.#running.delete(entry) && this.#ended(ending, isFirst));
    } catch (error) {
      this.#running.delete(entry);
      throw error;
    }
    if (this.#launchesLeft > 0) this.#schedule(this.#afterMs);
    return entry.attempt;
  }

  #schedule(ms: number): void {
    this.#alarm = this.#alarms.after(ms, () => this.#context.runInAsyncScope(() => this.#hedge()));
  }

  #hedge(): void {
    const plan = this.#plan;
    if (!this.#shared) {
      // An attempt that is still queued is not slow, and another would only queue behind it.
      const ranMs = now() - (this.startedAt ?? Infinity);
      if (ranMs < this.#afterMs) return this.#schedule(Math.max(this.#afterMs - Math.max(ranMs, 0), 1));
      this.#shared = new Countdown(plan.limitMs - ranMs, plan.deadline);
    }
    if (this.#shared.expired) return;
    if (events.hasSubscribers) events.publish({ type: 'hedge', name: plan.name, attempt: this.#launched + 1 });
    try {
      this.#launch({ ...plan, limitMs: Infinity, deadline: this.#shared, waitMs: Infinity });
    } catch {
      // A pool that is full or closed takes no hedge, but the attempts that it has go on.
      this.#launchesLeft = 0;
    }
  }

  #ended(ending: Ending, isFirst: boolean): void {
    if (isFirst) this.#startedAt ??= now() - ending.ranMs;
    if (ending.kind !== 'value') {
      this.#launchesLeft = 0;
      this.#alarms.cancel(this.#alarm);
      if (ending.kind === 'expired' && !isFirst && this.#shared!.owner === this.#shared) {
        Object.assign(ending.value, { by: 'limit', phase: 'running', allowedMs: this.#plan.limitMs });
      }
      // The first failure stands, unless an attempt outlives it and runs out of time.
      if (!this.#failure || (ending.kind === 'expired' && this.#failure.kind !== 'expired')) this.#failure = ending;
      if (this.#running.size > 0) return;
    }
    const last = ending.kind === 'value' ? ending : this.#failure!;
    const sinceFirst = this.#engine.runsHere ? this.#shared!.elapsedMs : now() - (this.startedAt ?? Infinity);
    this.stop(this.#running.size > 0 && new DOMException('another attempt has won', 'AbortError'));
    this.#end({ ...last, ranMs: this.#launched > 1 ? Math.max(last.ranMs, sinceFirst) : last.ranMs });
  }
}

/**
 * Starts another attempt every `after` seconds, up to `max`, all within the one limit. The first success wins and the
 * others are stopped. A failure ends new launches, but does not beat an attempt that is still running.
 */
export function hedged(options: HedgedOptions): Strategy {
  checkOptions(options ?? null, rules);
  const { after, max = 2, idempotent, strategy } = options;
  checkSeconds(after, 'after');
  if (idempotent !== true) throw new TypeError(complaint('idempotent', IDEMPOTENT, idempotent));
  const inner = engineOf(strategy);
  const engine: Engine = {
    name: 'hedged',
    canBlock: inner.canBlock,
    runsHere: inner.runsHere,
    start(plan, end) {
      if (plan.reader)
        throw new TypeError('timeoutEach cannot be hedged, since each attempt would yield its own values; pass a pool');
      return new Race(inner, plan, after * 1000, max, end);
    },
  };
  return madeBy(hedged, [options], asStrategy(engine, {}));
}
