// Many calls may share one signal. They share one listener too, which spares Node's leak warning and its linear search.
const waiters = new WeakMap<AbortSignal, { listener: () => void; callbacks: Set<() => void> }>();

export function onAbort(signal: AbortSignal, callback: () => void): void {
  let entry = waiters.get(signal);
  if (!entry) {
    const callbacks = new Set<() => void>();
    // The latest first, so that stopping a running call does not start a queued one that is about to be stopped too.
    const listener = (): void => [...callbacks].reverse().forEach((each) => each());
    waiters.set(signal, (entry = { listener, callbacks }));
    signal.addEventListener('abort', listener);
  }
  entry.callbacks.add(callback);
}

export function offAbort(signal: AbortSignal, callback: () => void): void {
  const entry = waiters.get(signal);
  if (!entry?.callbacks.delete(callback) || entry.callbacks.size > 0) return;
  waiters.delete(signal);
  signal.removeEventListener('abort', entry.listener);
}
