import { CaptureError } from '../base/errors.ts';

/** Why a value cannot be copied, and what to do about it. */
export interface Refusal {
  message: string;
  path: string;
}

export const refusals = new WeakMap<object, Refusal>();

let firstTouch: CaptureError | undefined;

/** The first stand-in touched since this was last asked. A block may catch the error, but its answer is void. */
export function takeTouch(): CaptureError | undefined {
  const touch = firstTouch;
  firstTouch = undefined;
  return touch;
}

/** The way out, if `error` says that an addon was built to run in a process's main thread only. */
export function addonAdvice(error: unknown): string | undefined {
  return error instanceof Error && error.message.includes('did not self-register')
    ? "This addon cannot be loaded in a thread. Pass { strategy: 'process' }."
    : undefined;
}

export const refusalError = ({ message, path }: Refusal): CaptureError => new CaptureError(message, { path });

export function touch(refusal: Refusal): never {
  const error = refusalError(refusal);
  firstTouch ??= error;
  throw error;
}

/** Takes the place of what could not be copied. Anything but reading one of the `known` properties throws. */
export function standIn(refusal: Refusal, callable: boolean, known?: object): object {
  const fail = (): never => touch(refusal);
  const handler: ProxyHandler<object> = Object.fromEntries(Reflect.ownKeys(Reflect).map((trap) => [trap, fail]));
  handler.get = (_target, key) => (known && Object.hasOwn(known, key) ? Reflect.get(known, key) : fail());
  // `util.inspect` goes round a proxy to its target, and would print an empty object.
  const target = Object.assign(callable ? function () {} : {}, { [Symbol.for('nodejs.util.inspect.custom')]: fail });
  const proxy = new Proxy(target, handler);
  refusals.set(proxy, refusal);
  return proxy;
}
