// Compiling the worker's script is about half of what a thread's start costs beyond Node's own. So one thread leaves V8's
// bytecode in shared memory for those that come later. V8 checks it, and compiles the script anew if its flags have changed.
import type { Script } from 'node:vm';

/** The first word holds the bytecode's length. V8 copies bytecode that does not start at a multiple of eight. */
const HEADER_BYTES = 8;
const EMPTY = 0;
const BEING_WRITTEN = -1;
/** Pages that are never written take no memory. */
const ROOM_BYTES = 2 ** 21;

export class CodeCache {
  readonly memory: SharedArrayBuffer;
  readonly #length: Int32Array;

  constructor(memory = new SharedArrayBuffer(ROOM_BYTES)) {
    this.memory = memory;
    this.#length = new Int32Array(memory, 0, 1);
  }

  get bytecode(): Uint8Array | undefined {
    const length = Atomics.load(this.#length, 0);
    return length > 0 ? new Uint8Array(this.memory, HEADER_BYTES, length) : undefined;
  }

  /** Takes all that has been compiled of `script` so far, unless another thread has been quicker. */
  fill(script: Script): void {
    if (Atomics.load(this.#length, 0) !== EMPTY) return;
    const bytecode = script.createCachedData();
    if (Atomics.compareExchange(this.#length, 0, EMPTY, BEING_WRITTEN) !== EMPTY) return;
    if (HEADER_BYTES + bytecode.length > this.memory.byteLength) return;
    new Uint8Array(this.memory, HEADER_BYTES).set(bytecode);
    Atomics.store(this.#length, 0, bytecode.length);
  }
}
