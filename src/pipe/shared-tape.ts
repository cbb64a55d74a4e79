import type { Tape } from './tape.ts';

/** Up to this length, a loop beats a call into Node. */
const SHORT_TEXT = 24;

const Tag = { Number: 0, String: 1, Undefined: 2, Null: 3, True: 4, False: 5, Bytes: 6 } as const;

export interface Room {
  entries: number;
  textBytes: number;
}

/** A place in shared memory for one short tape. */
export class SharedTape {
  readonly #length: Float64Array;
  /** A tag and a number for each entry of the tape, side by side, so that a short tape takes one cache line. */
  readonly #slots: Float64Array;
  readonly #bytes: Buffer;
  readonly #characters: Uint16Array;

  static bytesFor({ entries, textBytes }: Room): number {
    return 8 + 16 * entries + textBytes;
  }

  constructor(memory: SharedArrayBuffer, offset: number, { entries, textBytes }: Room) {
    const textAt = offset + 8 + 16 * entries;
    this.#length = new Float64Array(memory, offset, 1);
    this.#slots = new Float64Array(memory, offset + 8, 2 * entries);
    this.#bytes = Buffer.from(memory, textAt, textBytes);
    this.#characters = new Uint16Array(memory, textAt, textBytes / 2);
  }

  /** Returns false if the tape must go by the port. */
  write(tape: Tape): boolean {
    const fits = 2 * tape.length <= this.#slots.length && this.#fill(tape);
    this.#length[0] = fits ? tape.length : -1;
    return fits;
  }

  /** Gives `undefined` if the tape has gone by the port. */
  read(): Tape | undefined {
    const length = this.#length[0]!;
    if (length < 0) return undefined;
    const tape: Tape = [];
    let at = 0;
    for (let index = 0; index < length; index++) {
      const tag = this.#slots[2 * index]!;
      const number = this.#slots[2 * index + 1]!;
      if (tag === Tag.Number) tape.push(number);
      else if (tag === Tag.String) {
        tape.push(this.#readText(at, number));
        at += number;
      } else if (tag === Tag.Bytes) {
        tape.push(new Uint8Array(this.#bytes.subarray(2 * at, 2 * at + number)).buffer);
        at += Math.ceil(number / 2);
      } else tape.push(tag === Tag.Undefined ? undefined : tag === Tag.Null ? null : tag === Tag.True);
    }
    return tape;
  }

  #readText(at: number, length: number): string {
    if (length > SHORT_TEXT / 2) return this.#bytes.toString('utf16le', 2 * at, 2 * (at + length));
    let text = '';
    for (let index = 0; index < length; index++) text += String.fromCharCode(this.#characters[at + index]!);
    return text;
  }

  #fill(tape: Tape): boolean {
    const characters = this.#characters;
    let buffers: Set<ArrayBuffer> | undefined;
    let at = 0;
    for (let index = 0; index < tape.length; index++) {
      const entry = tape[index];
      let tag: number = Tag.Number;
      let number = 0;
      if (typeof entry === 'number') number = entry;
      else if (typeof entry === 'string') {
        tag = Tag.String;
        number = entry.length;
        if (at + number > characters.length) return false;
        if (number > SHORT_TEXT) this.#bytes.write(entry, 2 * at, 'utf16le');
        else for (let offset = 0; offset < number; offset++) characters[at + offset] = entry.charCodeAt(offset);
        at += number;
      } else if (entry === undefined) tag = Tag.Undefined;
      else if (entry === null) tag = Tag.Null;
      else if (typeof entry === 'boolean') tag = entry ? Tag.True : Tag.False;
      else if (entry instanceof ArrayBuffer && !entry.resizable && 2 * at + entry.byteLength <= this.#bytes.length) {
        // Only the port keeps one buffer that stands twice on a tape the same.
        if ((buffers ??= new Set()).has(entry)) return false;
        buffers.add(entry);
        tag = Tag.Bytes;
        number = entry.byteLength;
        this.#bytes.set(new Uint8Array(entry), 2 * at);
        at += Math.ceil(number / 2);
      } else return false;
      this.#slots[2 * index] = tag;
      this.#slots[2 * index + 1] = number;
    }
    return true;
  }
}
