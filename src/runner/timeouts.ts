import { checkBlock, checkFunction, checkOptions, type AnyFunction, type Check } from '../base/checks.ts';
import { madeBy } from '../base/made.ts';
import { readLimit, type Limit } from '../deadline/deadline.ts';
import { Call, unwrap, type Outcome } from './call.ts';
import { timeoutRules, type TimeoutOptions } from './options.ts';
import { Program, Payload } from './payload.ts';

export interface JustTimeoutOptions<T, F = undefined> extends TimeoutOptions {
  /** The block. */
  do: () => T;
  /** Runs on the calling thread at expiry. What it returns is the result. */
  onTimeout?: ((error: Error) => F) | undefined;
}

const justRules = { do: checkBlock, onTimeout: checkFunction, ...timeoutRules };

function check(block: unknown, options: unknown, rules: Record<string, Check> = timeoutRules, name = 'block'): void {
  checkBlock(block, name);
  checkOptions(options, rules);
}

function prepare(limit: Limit, block: AnyFunction, options: TimeoutOptions | undefined, blocking = false): Call {
  const checked = readLimit(limit);
  check(block, options);
  return new Call(new Payload(block), checked, options, blocking);
}

/**
 * Runs `block` in a worker, on copies of the variables that it names, and settles with its value or its error. At `limit`
 * seconds the worker is terminated, `finally` blocks do not run, and the call rejects with `TimeoutError`.
 *
 * A number limits the block's own running time; `0` has already expired. A `Deadline`, or an enclosing one, counts
 * waiting too.
 */
export async function timeout<T>(limit: Limit, block: () => T, options?: TimeoutOptions): Promise<Awaited<T>> {
  const call = prepare(limit, block, options);
  return unwrap(call.conclude<Awaited<T>>(await call.run()));
}

/** With `null` or `undefined`, calls `block` at once on this thread, with no worker and no copying. Otherwise `timeout`. */
export async function optionalTimeout<T>(
  limit: Limit | null | undefined,
  block: () => T,
  options?: TimeoutOptions,
): Promise<Awaited<T>> {
  if (limit !== null && limit !== undefined) return await timeout(limit, block, options);
  check(block, options);
  options?.signal?.throwIfAborted();
  return await block();
}

/** Tells how the call ended, and rejects only for bad arguments. Only its own limit counts as a timeout. */
export async function tryTimeout<T>(
  limit: Limit,
  block: () => T,
  options?: TimeoutOptions,
): Promise<Outcome<Awaited<T>>> {
  const call = prepare(limit, block, options);
  return call.conclude(await call.run());
}

/**
 * At its own limit, resolves with what `onTimeout` returns, or `undefined`. The block's errors, and the expiry of an
 * enclosing deadline, still reject.
 */
export async function justTimeout<T, F = undefined>(
  limit: Limit,
  options: JustTimeoutOptions<T, F>,
): Promise<Awaited<T> | Awaited<F>> {
  const checked = readLimit(limit);
  checkOptions(options ?? null, justRules);
  checkFunction(options.do, 'do');
  const call = new Call(new Payload(options.do), checked, options);
  const outcome = call.conclude<Awaited<T>>(await call.run());
  return outcome.status === 'timeout' ? await (options.onTimeout?.(outcome.error) as F) : unwrap(outcome);
}

/** With `null` or `undefined`, calls `do` at once on this thread. Otherwise `justTimeout`. */
export async function justOptionalTimeout<T, F = undefined>(
  limit: Limit | null | undefined,
  options: JustTimeoutOptions<T, F>,
): Promise<Awaited<T> | Awaited<F>> {
  if (limit !== null && limit !== undefined) return await justTimeout(limit, options);
  checkOptions(options ?? null, justRules);
  checkFunction(options.do, 'do');
  return await optionalTimeout(null, options.do, { signal: options.signal });
}

/** Like `timeout`, but the calling thread blocks until the worker is done. The block may be async. */
export function timeoutSync<T>(limit: Limit, block: () => T, options?: TimeoutOptions): Awaited<T> {
  const call = prepare(limit, block, options, true);
  return unwrap(call.conclude(call.runBlocking()));
}

function callsOf(
  limit: Limit,
  fn: AnyFunction,
  options: TimeoutOptions | undefined,
  blocking: boolean,
): (receiver: unknown, args: unknown[]) => Call {
  const checked = readLimit(limit);
  check(fn, options, timeoutRules, 'fn');
  const settings = { ...options };
  const program = new Program(fn);
  return (receiver, args) => {
    args.unshift(receiver !== undefined && program.usesThis ? receiver : undefined);
    return new Call(new Payload(program, args), checked, settings, blocking);
  };
}

/**
 * The hot path. What `fn` captures is read once, at the first call, and sent once to each worker; after that only the
 * arguments travel. Each call gets the full limit.
 */
export function timeLimited<A extends unknown[], T>(
  limit: Limit,
  fn: (...args: A) => T,
  options?: TimeoutOptions,
): (...args: A) => Promise<Awaited<T>> {
  const newCall = callsOf(limit, fn, options, false);
  return madeBy(timeLimited, [limit, fn, options], async function limited(this: unknown, ...args: A): Promise<
    Awaited<T>
  > {
    const call = newCall(this, args);
    return unwrap(call.conclude<Awaited<T>>(await call.run()));
  });
}

/** The blocking twin of `timeLimited`. */
export function timeLimitedSync<A extends unknown[], T>(
  limit: Limit,
  fn: (...args: A) => T,
  options?: TimeoutOptions,
): (...args: A) => Awaited<T> {
  const newCall = callsOf(limit, fn, options, true);
  return madeBy(timeLimitedSync, [limit, fn, options], function limited(this: unknown, ...args: A): Awaited<T> {
    const call = newCall(this, args);
    return unwrap(call.conclude(call.runBlocking()));
  });
}
