function findRunTicks(): () => void {
  const exposed = (process as { _tickCallback?: () => void })._tickCallback;
  if (!exposed) return () => undefined;
  // Under `--pending-deprecation` it is a wrapper that warns, and whose prototype is the real one.
  const prototype = Object.getPrototypeOf(exposed) as () => void;
  return prototype === Function.prototype ? exposed : prototype;
}

/**
 * Runs pending microtasks and ticks, and reports unhandled rejections, without the cost of a turn of the event loop. It
 * does nothing from within a microtask, so a session is only ever entered from a tick or a callback.
 */
export const runTicks = findRunTicks();
