import { Ring } from '../../pipe/ring.ts';
import type { Tape } from '../../pipe/tape.ts';

/** Puts a thread's yielded values in order: the short ones from the ring, and the long ones from its port. */
export class YieldReader {
  readonly #ring = new Ring();
  readonly #deliver: (tape: Tape) => void;
  #long: Tape[] = [];
  #read = 0;

  constructor(deliver: (tape: Tape) => void) {
    this.#deliver = deliver;
  }

  get memory(): SharedArrayBuffer {
    return this.#ring.memory;
  }

  get written(): number {
    return this.#ring.written;
  }

  /** The thread must be idle. */
  begin(): void {
    this.#ring.written = this.#read = 0;
    this.#long = [];
  }

  addLong(tape: Tape): void {
    this.#long.push(tape);
  }

  /** Returns whether it delivered any. It stops at a long one that has not been read from the port yet. */
  readUpTo(count: number): boolean {
    const first = this.#read;
    while (this.#read < count) {
      const tape = this.#ring.at(this.#read).read() ?? this.#long.shift();
      if (!tape) break;
      this.#read++;
      this.#deliver(tape);
    }
    return this.#read > first;
  }
}
