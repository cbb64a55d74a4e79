import { checkBoolean, checkOptions, checkSeconds, expiryRules, isObject, rule } from '../base/checks.ts';
import type { ExpiryOptions } from '../base/errors.ts';
import { cooperative } from './cooperative.ts';
import { defaultPool } from './pool/create-pool.ts';
import { ENGINE, type Engine, type StrategyChoice } from './strategy.ts';

export interface Defaults {
  /** Where the block runs. Default: `'thread'`. */
  strategy?: StrategyChoice | undefined;
  /** Seconds between the limit, when checkpoints throw and the deadline's signal aborts, and the kill. Default: 0, or 0.1 with `autoCheck`. */
  grace?: number | undefined;
  /** Whether `error.blockStack` says where the block was at expiry. Default: false. */
  trace?: boolean | undefined;
  /**
   * Whether the application's own loops and functions throw the `TimeoutError` at the limit, once, so that `finally` runs and
   * the worker is kept. It has no effect on a block that runs on the calling thread. Default: false.
   */
  autoCheck?: boolean | undefined;
}

export interface TimeoutOptions extends Defaults, ExpiryOptions {
  /** Aborting stops the block, queued or running, and rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
  /** The longest wait for a free worker, in seconds. */
  waitTimeout?: number | undefined;
}

/** @internal */
export const checkStrategy = rule(
  "'thread', 'process', 'cooperative', or what createPool(), hedged(), adaptive() or fromPool() returns",
  (value) =>
    value === 'thread' || value === 'process' || value === 'cooperative' || (isObject(value) && ENGINE in value),
);

const checkSignal = rule(
  'an AbortSignal, such as controller.signal',
  (value) => isObject(value) && 'aborted' in value && typeof (value as AbortSignal).addEventListener === 'function',
);

const defaultRules = { strategy: checkStrategy, grace: checkSeconds, trace: checkBoolean, autoCheck: checkBoolean };

/** @internal */
export const timeoutRules = { ...defaultRules, ...expiryRules, signal: checkSignal, waitTimeout: checkSeconds };

/** @internal */
export const defaults: Defaults = {};

/** Sets the defaults of this thread's calls. Options left out keep their value; `undefined` restores the built-in one. */
export function configure(options: Defaults): void {
  checkOptions(options ?? null, defaultRules);
  Object.assign(defaults, options);
}

/** @internal */
export function engineOf(choice: StrategyChoice = 'thread'): Engine {
  if (typeof choice !== 'string') return Reflect.get(choice, ENGINE) as Engine;
  return choice === 'cooperative' ? cooperative : defaultPool(choice);
}
