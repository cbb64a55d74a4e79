import { now } from '../base/time.ts';

const FULL_CREDIT = 4;
const MOST_SKIPS = 256;

let cores: number | undefined;

export const usableCores = (): number => (cores ??= process.getBuiltinModule('node:os').availableParallelism());

/**
 * Waking a thread costs far more than a short call, so a waiter first watches the word for a moment. That burns CPU, so it
 * is done only while it has been paying off, and never on one core, where the other side cannot run meanwhile.
 */
export class Spinner {
  #credit = 1;
  #skips = 0;
  #backoff = 1;

  /** Returns whether the word changed from `seen`. */
  watch(word: Int32Array, index: number, seen: number, windowMs: number): boolean {
    if (usableCores() < 2 || this.#skips-- > 0) return Atomics.load(word, index) !== seen;
    let until = 0;
    do {
      for (let look = 0; look < 64; look++) {
        if (Atomics.load(word, index) === seen) continue;
        this.paidOff();
        return true;
      }
    } while (now() < (until ||= now() + windowMs));
    if (--this.#credit <= 0) this.#skips = this.#backoff = Math.min(2 * this.#backoff, MOST_SKIPS);
    return false;
  }

  /** The wait was short enough to have been caught by watching. */
  paidOff(): void {
    this.#credit = Math.min(Math.max(this.#credit, 0) + 1, FULL_CREDIT);
    this.#skips = 0;
    this.#backoff = 1;
  }
}
