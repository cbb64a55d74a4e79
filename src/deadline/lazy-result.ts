// A query builder, such as knex's or Drizzle's, starts its work in `then`, which `await` calls only after the scope has returned.
import { AsyncResource } from 'node:async_hooks';
import { types } from 'node:util';
import { isThenable } from '../base/checks.ts';
import { isPlainPromise } from './block-result.ts';
import type { Countdown } from './countdown.ts';
import { runUnder } from './scope.ts';

/** Makes the first `then` of a lazy result run under `countdown`. It stays the same object, and as lazy, so it can still be built on. */
export function startingUnder<T>(countdown: Countdown, result: T): T {
  if (isPlainPromise(result) || types.isProxy(result) || !isThenable(result)) return result;
  const own = Object.getOwnPropertyDescriptor(result, 'then');
  const { then } = result;
  function startUnder(this: unknown, ...handlers: unknown[]): unknown {
    if (own) Reflect.defineProperty(result as object, 'then', own);
    else Reflect.deleteProperty(result as object, 'then');
    const outside = handlers.map((each) =>
      typeof each === 'function' ? AsyncResource.bind(each as () => void) : each,
    );
    return runUnder(countdown, () => Reflect.apply(then, this, outside));
  }
  Reflect.defineProperty(result, 'then', { value: startUnder, writable: true, configurable: true });
  return result;
}
