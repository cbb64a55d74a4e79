import { chores } from '../base/alarms.ts';
import { checkFunction, complaint, isObject } from '../base/checks.ts';
import { holdProcess, releaseProcess } from '../base/time.ts';
import { currentCountdown } from './scope.ts';

/** The most abrupt first. */
const CLOSERS = ['destroy', 'close', 'abort', 'cancel', 'end', Symbol.asyncDispose, Symbol.dispose];

/** How long the block gets to notice the closing, before the caller hears of the expiry without it. */
const NOTICE_MS = 100;

/**
 * Closes a socket, stream or handle if the enclosing deadline expires while `block` runs, and rejects with the
 * `TimeoutError` in place of the I/O error that follows. If it has already expired, `block` does not run.
 */
export async function closeOnExpiry<T>(resource: object, block: () => T): Promise<Awaited<T>> {
  const closer = isObject(resource) && CLOSERS.find((key) => typeof Reflect.get(resource, key) === 'function');
  if (!closer) throw new TypeError(complaint('resource', 'an object with a destroy() or close() method', resource));
  checkFunction(block, 'block');
  const countdown = currentCountdown();
  if (!countdown) return await block();

  let closed = false;
  let giveUp: () => void;
  const abandoned = new Promise<undefined>((resolve) => (giveUp = () => resolve(undefined)));
  const close = (): void => {
    closed = true;
    // A failure to close must not hide the expiry.
    (async () => Reflect.get(resource, closer).call(resource))().catch(() => undefined);
    holdProcess();
    chores.after(NOTICE_MS, () => {
      releaseProcess();
      giveUp();
    });
  };

  if (countdown.expired) close();
  else countdown.watch(close);
  try {
    const value = closed ? undefined : await Promise.race([block(), abandoned]);
    // A stream that was closed may end quietly, with half of its data.
    if (!closed) return value as Awaited<T>;
  } catch (error) {
    throw closed ? countdown.error({ cause: error }) : error;
  } finally {
    countdown.unwatch(close);
  }
  throw countdown.error();
}
