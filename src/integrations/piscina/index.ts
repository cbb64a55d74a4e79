import { complaint, isObject } from '../../base/checks.ts';
import type { Strategy } from '../../index.ts';
import { borrowThreads } from '../../runner/pool/borrowed.ts';
import { HostPool } from './host-pool.ts';
import { PoolLender } from './lender.ts';

/** What hardstop uses of a Piscina or Tinypool instance. */
export interface ThreadPool {
  run(task: never, options?: never): Promise<unknown>;
  readonly options: { maxThreads?: number; concurrentTasksPerWorker?: number; runtime?: string };
}

/**
 * Runs blocks on the threads of a Piscina or Tinypool instance that the application already has. At the limit the thread
 * is terminated, and the pool replaces it. The pool stays the application's to close. The blocking functions refuse it.
 */
export function fromPool(pool: ThreadPool): Strategy {
  if (isObject(pool) && 'runTask' in pool && !('run' in pool)) {
    throw new TypeError('fromPool needs Piscina 3 or later, and this pool is older: it has no run(); upgrade piscina');
  }
  if (!isObject(pool) || typeof pool.run !== 'function' || typeof pool.options?.maxThreads !== 'number') {
    throw new TypeError(complaint('pool', 'a Piscina or Tinypool instance', pool));
  }
  const { runtime = 'worker_threads' } = pool.options;
  if (runtime !== 'worker_threads') {
    throw new TypeError(
      complaint(
        "the pool's runtime",
        "'worker_threads' (for processes, use createPool({ isolation: 'process' }))",
        runtime,
      ),
    );
  }
  return borrowThreads(new PoolLender(new HostPool(pool), pool.options.maxThreads));
}
