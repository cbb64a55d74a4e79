import { MOST_AHEAD } from './messages.ts';
import { SharedTape } from './shared-tape.ts';

const ROOM = { entries: 32, textBytes: 504 };
const HEAD_BYTES = 64;

/** The values that a thread yields, on their way to its caller. It never overflows, since the thread waits for its reader. */
export class Ring {
  readonly memory: SharedArrayBuffer;
  /** How many values the call has yielded. */
  readonly #written: BigInt64Array;
  readonly #places: SharedTape[] = [];

  constructor(memory = new SharedArrayBuffer(HEAD_BYTES + MOST_AHEAD * SharedTape.bytesFor(ROOM))) {
    this.memory = memory;
    this.#written = new BigInt64Array(memory, 0, 1);
  }

  get written(): number {
    return Number(Atomics.load(this.#written, 0));
  }

  set written(count: number) {
    Atomics.store(this.#written, 0, BigInt(count));
  }

  /** The place of the value with this number. */
  at(count: number): SharedTape {
    const index = count % MOST_AHEAD;
    return (this.#places[index] ??= new SharedTape(this.memory, HEAD_BYTES + index * SharedTape.bytesFor(ROOM), ROOM));
  }
}
