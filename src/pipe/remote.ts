import { expose, transferHandlers, wrap, type Endpoint } from 'comlink';
import { complaint, isObject } from '../base/checks.ts';

/** Each function returns a promise, and each other property is one. */
export type Remote<T> = (T extends (...args: infer A) => infer R ? (...args: A) => Promise<Awaited<R>> : unknown) & {
  readonly [K in keyof T]: T[K] extends (...args: never[]) => unknown
    ? Remote<T[K]>
    : Promise<Awaited<T[K]>> & (T[K] extends object ? Remote<T[K]> : unknown);
};

export const remotes = new WeakMap<object, { id: number; target: object }>();
let lastId = 0;

// Our own codec carries comlink's messages, so an error can cross whole, with its class and fields.
const throwing = transferHandlers.get('throw')!;
throwing.serialize = (thrown) => [(thrown as { value: unknown }).value, []];
throwing.deserialize = (error) => {
  throw error;
};

/** One end of a comlink conversation. Returns the function that takes what the other end sends. */
function converse(send: (message: unknown) => void, start: (endpoint: Endpoint) => void): (message: unknown) => void {
  let listener: (event: { data: unknown }) => void;
  start({
    // Nothing needs releasing, since a conversation holds no port.
    postMessage: (message: { type: string }) => message.type !== 'RELEASE' && send(message),
    addEventListener: (_type, added) => (listener = added as never),
    removeEventListener() {},
  });
  return (data) => listener({ data });
}

export function serveRemote(target: object, send: (message: unknown) => void): (message: unknown) => void {
  return converse(send, (endpoint) => expose(target, endpoint));
}

export function callRemote(send: (message: unknown) => void): { proxy: object; receive(message: unknown): void } {
  let proxy!: object;
  const receive = converse(send, (endpoint) => (proxy = wrap(endpoint)));
  return { proxy, receive };
}

/**
 * A stand-in that a block can call. The call runs on the calling thread, on the real `target`, and returns a promise. Its
 * arguments and result are copied. The blocking functions refuse it.
 */
export function remote<T extends object>(target: T): Remote<T> {
  if (!isObject(target)) throw new TypeError(complaint('target', 'a function or an object', target));
  if (remotes.has(target)) return target as Remote<T>;
  // Where a block runs on this thread after all, the two ends talk directly.
  const { proxy, receive } = callRemote((message) => serve(message));
  const serve = serveRemote(target, receive);
  registerRemote(proxy, target);
  return proxy as Remote<T>;
}

/** Lets a stand-in be served in turn, to a nested worker. comlink calls through `apply`, which a stand-in would forward. */
export function forwarding(standIn: object): object {
  return new Proxy(() => undefined, {
    get(_target, key) {
      if (key === 'apply')
        return (_receiver: unknown, args: unknown[]) => Reflect.apply(standIn as () => unknown, undefined, args);
      return key === 'then' ? Reflect.get(standIn, key) : forwarding(Reflect.get(standIn, key) as object);
    },
  });
}

export function registerRemote(proxy: object, target: object): void {
  remotes.set(proxy, { id: ++lastId, target });
}
