import { isMainThread } from 'node:worker_threads';
import {
  checkBoolean,
  checkFunction,
  checkOptions,
  checkSeconds,
  checkStrings,
  countRule,
  isObject,
  numberRule,
  rule,
} from '../../base/checks.ts';
import { madeBy } from '../../base/made.ts';
import { usableCores } from '../../pipe/spinner.ts';
import { asStrategy, type Strategy } from '../strategy.ts';
import { mustSkipPreloads } from '../../pipe/flags.ts';
import type { Isolation } from '../channels/channel.ts';
import { Pool as PoolEngine } from './pool.ts';
import { processes } from '../channels/processes.ts';
import { threads } from '../channels/threads.ts';

export interface PoolOptions {
  /** `'process'` also stops native calls, and survives a crash. Default: `'thread'`. */
  isolation?: 'thread' | 'process' | undefined;
  /** Blocks running at once, one to a worker. Default: the usable cores, and at least 2. */
  maxWorkers?: number | undefined;
  /** Started workers kept ready beside the busy ones. Default: 1. */
  spareWorkers?: number | undefined;
  /** Past this many waiting calls, more are refused at once. Default: 1,000,000. */
  maxQueue?: number | undefined;
  /** A cap for each worker: on a thread's heap, or on all that a process takes beyond its start. */
  memoryMb?: number | undefined;
  /** A block run once in each new worker. */
  setup?: (() => unknown) | undefined;
  /** A worker is replaced after this many calls. */
  maxCallsPerWorker?: number | undefined;
  /**
   * **A package's state may be left half-changed, for later calls too.** At expiry the block is cut off and its worker is kept,
   * unless the block does not stop within 0.1 s or has left work behind. Default: false.
   */
  reuseAfterTimeout?: boolean | undefined;
  /** Seconds without a call after which a worker is retired. Default: 60. */
  idleTimeout?: number | undefined;
  /** The workers' whole environment. Default: the caller's, as it is at each call. */
  env?: Record<string, string | undefined> | undefined;
  /** Node's flags for the workers. Default: the caller's. */
  execArgv?: string[] | undefined;
}

export interface Pool extends Strategy, AsyncDisposable {
  /** `busy` counts the calls that are running, or waiting only for a worker to start. */
  readonly stats: { workers: number; busy: number; queued: number };
  /** Starts `maxWorkers` workers, and resolves when they are ready. */
  warm(): Promise<void>;
  /** Rejects queued and later calls, and resolves when the workers have gone. Running calls finish, unless `force` stops them. */
  close(options?: { force?: boolean | undefined }): Promise<void>;
}

const rules = {
  isolation: rule("'thread' or 'process'", (value) => value === 'thread' || value === 'process'),
  maxWorkers: countRule(1),
  spareWorkers: numberRule('a whole number, 0 or more', (value) => Number.isInteger(value) && value >= 0),
  maxQueue: countRule(0),
  memoryMb: numberRule('a number of megabytes, 16 or more', (value) => value >= 16 && value < Infinity),
  setup: checkFunction,
  maxCallsPerWorker: countRule(1),
  reuseAfterTimeout: checkBoolean,
  idleTimeout: checkSeconds,
  env: rule(
    'an object of strings',
    (value) => isObject(value) && Object.values(value).every((each) => typeof (each ?? '') === 'string'),
  ),
  execArgv: checkStrings,
};

/** @internal */
export function newPool(isolation: Isolation, options: PoolOptions = {}): PoolEngine {
  return new PoolEngine(isolation, {
    maxWorkers: options.maxWorkers ?? Math.max(usableCores(), 2),
    spareWorkers: options.spareWorkers ?? 1,
    maxQueue: options.maxQueue ?? 1_000_000,
    maxCallsPerWorker: options.maxCallsPerWorker ?? Infinity,
    idleMs: (options.idleTimeout ?? 60) * 1000,
    reuseAfterTimeout: options.reuseAfterTimeout ?? false,
    memoryMb: options.memoryMb,
    setup: options.setup,
    env: options.env && { ...options.env },
    execArgv: options.execArgv && [...options.execArgv],
    skipsPreloads: mustSkipPreloads(),
  });
}

const isolations = { thread: threads, process: processes };
const defaultPools: Partial<Record<'thread' | 'process', PoolEngine>> = {};
const twins = new Map<number, Pool>();
let lastId = 0;

/** @internal */
export function defaultPool(isolation: 'thread' | 'process'): PoolEngine {
  return (defaultPools[isolation] ??= newPool(isolations[isolation]));
}

/** @internal A block that names a pool gets one like it, of its worker's own, so that it cannot wait for itself. */
export function twinPool(id: number, options: PoolOptions | undefined): Pool {
  if (!twins.has(id)) twins.set(id, createPool({ ...options, reuseAfterTimeout: false }));
  return twins.get(id)!;
}

/** A set of workers of its own, to pass as a `strategy`. It starts none until it is used, and keeps no process alive. */
export function createPool(options?: PoolOptions): Pool {
  checkOptions(options, rules);
  if (options?.reuseAfterTimeout && options.isolation !== 'process' && !isMainThread) {
    throw new TypeError(
      "reuseAfterTimeout cannot reach a thread that was started from another thread; pass { isolation: 'process' }, or leave it out",
    );
  }
  const engine = newPool(isolations[options?.isolation ?? 'thread'], options);
  const pool = asStrategy(engine, {
    get stats() {
      return engine.stats;
    },
    warm: () => engine.warm(),
    close(options?: unknown) {
      // As a listener it is given a signal's name, an event or a test's context, which are no mistakes.
      const force = isObject(options) && 'force' in options ? options.force : undefined;
      if (force !== undefined) checkBoolean(force, 'force');
      return engine.close(force === true);
    },
    [Symbol.asyncDispose]: () => engine.close(),
  });
  return madeBy(twinPool, [++lastId + Math.random(), options], pool);
}
