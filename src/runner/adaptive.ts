import { checkOptions, checkSeconds, complaint, numberRule } from '../base/checks.ts';
import { events } from '../base/events.ts';
import { madeBy } from '../base/made.ts';
import { checkStrategy, engineOf } from './options.ts';
import { asStrategy, type Engine, type Strategy, type StrategyChoice } from './strategy.ts';

export interface AdaptiveOptions {
  /** Default: 1.5. */
  multiplier?: number | undefined;
  /** The shortest limit, in seconds. Default: 0.025. */
  floor?: number | undefined;
  /** The longest limit, in seconds, and the first. Default: 30. */
  ceiling?: number | undefined;
  /** Where blocks run. Default: `'thread'`. */
  strategy?: StrategyChoice | undefined;
}

const rules = {
  multiplier: numberRule('a finite number above 0, such as 1.5', (value) => value > 0 && value < Infinity),
  floor: checkSeconds,
  ceiling: checkSeconds,
  strategy: checkStrategy,
};

const WINDOW = 200;
const SMOOTHING = 0.2;

/** The running times of recent calls. */
class Latencies {
  readonly #inOrder: number[] = [];
  readonly #sorted: number[] = [];
  #average: number | undefined;

  add(ms: number): void {
    const sorted = this.#sorted;
    if (this.#inOrder.push(ms) > WINDOW) sorted.splice(sorted.indexOf(this.#inOrder.shift()!), 1);
    sorted.splice(sorted.findLastIndex((each) => each <= ms) + 1, 0, ms);
    this.#average = this.#average === undefined ? ms : this.#average + SMOOTHING * (ms - this.#average);
  }

  get estimateMs(): number {
    if (this.#average === undefined) return Infinity;
    return Math.max(this.#sorted[Math.ceil(0.99 * this.#sorted.length) - 1]!, 3 * this.#average);
  }
}

/**
 * Shortens the limit to `multiplier` × the larger of the recent p99 and 3 × the moving average, within `floor` and
 * `ceiling`. It starts at the ceiling, and its own expiries raise the estimate. Use one for each kind of work.
 */
export function adaptive(options?: AdaptiveOptions): Strategy {
  checkOptions(options, rules);
  const { multiplier = 1.5, floor = 0.025, ceiling = 30, strategy } = options ?? {};
  if (floor > ceiling) throw new RangeError(complaint('floor', `no more than the ceiling, ${ceiling}`, floor));
  const inner = engineOf(strategy);
  const latencies = new Latencies();

  const start: Engine['start'] = (plan, end) => {
    // A limit of 0 would never let a block run, and so never learn.
    const learnt = Math.min(Math.max(multiplier * latencies.estimateMs, floor * 1000, 0.001), ceiling * 1000);
    const limitMs = Math.min(plan.limitMs, learnt);
    if (events.hasSubscribers) events.publish({ type: 'adaptive', name: plan.name, limitMs });
    return inner.start({ ...plan, limitMs }, (ending) => {
      if (ending.kind === 'value') latencies.add(ending.ranMs);
      // Another's shorter limit says nothing of how long the work takes.
      else if (ending.kind === 'expired' && ending.value.by === 'limit' && limitMs === learnt)
        latencies.add(Math.max(ending.ranMs, limitMs));
      end(ending);
    });
  };
  return madeBy(
    adaptive,
    [options],
    asStrategy({ name: 'adaptive', canBlock: inner.canBlock, runsHere: inner.runsHere, start }, {}),
  );
}
