// Whether the block of a scope has succeeded, found out without touching its promise.
import { inspect, types } from 'node:util';

const STATE_ONLY = { depth: 0, colors: false, customInspect: false, maxStringLength: 0 };

/** A subclass may be fulfilled from the start, and do its work in a `then` of its own. */
export const isPlainPromise = (value: unknown): value is Promise<unknown> =>
  types.isPromise(value) && value.constructor.name === 'Promise';

/** A `then` would hide an unhandled rejection, or else report a handled one. Only `inspect` reads the state without one. */
function isFulfilled(promise: Promise<unknown>): boolean {
  return !/^[^{]*\{\s*<(pending|rejected)>/.test(inspect(promise, STATE_ONLY));
}

/**
 * unknown ──returns a promise──▶ promised ──it is fulfilled──▶ succeeded
 *    └──────────the time runs out────┴───────────────────────▶ cut short
 *
 * A block that returns anything else stays unknown, since its work may go on in callbacks.
 */
export class BlockResult {
  #state: 'unknown' | Promise<unknown> | 'succeeded' | 'cut short' = 'unknown';

  get succeeded(): boolean {
    if (typeof this.#state === 'object' && isFulfilled(this.#state)) this.#state = 'succeeded';
    return this.#state === 'succeeded';
  }

  /** Takes what the block returned, and gives it back. */
  record<T>(result: T): T {
    if (this.#state === 'unknown' && isPlainPromise(result)) this.#state = result;
    return result;
  }

  /** A block that is told of its expiry may still return a fallback, but the work that it abandons must stay stopped. */
  expire(): void {
    if (!this.succeeded) this.#state = 'cut short';
  }
}
