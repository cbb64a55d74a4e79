import { MOST_AHEAD } from '../pipe/messages.ts';

/** The block hears of its reader's progress in steps of this many values, so that it is not woken for each. */
const STEP = 250;

/** The values that a block has yielded and its reader has not taken. */
export class Reader {
  /** Set by whatever runs the block. */
  onTaken: ((count: number) => void) | undefined;
  readonly #values: unknown[] = [];
  readonly #arrived: () => void;
  #added = 0;
  #taken = 0;

  constructor(arrived: () => void) {
    this.#arrived = arrived;
  }

  get taken(): number {
    return this.#taken;
  }

  get waiting(): number {
    return this.#added - this.#taken;
  }

  /** Whether the block has to wait. */
  get isFull(): boolean {
    return this.waiting + (this.#taken % STEP) === MOST_AHEAD;
  }

  add(value: unknown): void {
    this.#values[this.#added++ % MOST_AHEAD] = value;
    this.#arrived();
  }

  take(): unknown {
    const index = this.#taken++ % MOST_AHEAD;
    const value = this.#values[index];
    this.#values[index] = undefined;
    if (this.#taken % STEP === 0) this.onTaken?.(this.#taken);
    return value;
  }
}
