import type { MessagePort } from 'node:worker_threads';
import type { NoteFromWorker } from './messages.ts';
import type { Tape } from './tape.ts';

/**
 * A call's state, in a word that both threads share. The caller sets `Sent` and the worker moves it on. "Finished" against
 * "stopped" is decided by one compare-and-swap: whichever side takes the word from `Running` has won.
 */
export const State = { Idle: 0, Sent: 1, Loading: 2, Running: 3, Finished: 4, Replied: 5, Stopped: 6 } as const;

/** The shared words. */
export const Word = {
  State: 0,
  WorkerWake: 1,
  NotesToWorker: 2,
  NotesToCaller: 3,
  Unread: 4,
  TapeLength: 5,
  MaySpin: 6,
  Guard: 7,
  ThreadId: 8,
  /** Counts the turns of a doomed thread's event loop. */
  Beats: 9,
  /** One of `Cut`. */
  Cut: 10,
} as const;

/** The shared numbers. The caller may move `EndsAt` at any time. `First` to `Third` are a request's or a reply's other fields. */
export const Field = { StartedAt: 6, First: 7, Second: 8, Third: 9, EndsAt: 10 } as const;

/** What a thread needs to reach its caller. */
export interface ThreadPlug {
  memory: SharedArrayBuffer;
  /** One word for all of a caller's workers, so that a blocked caller can wait on them together. */
  callerWake: Int32Array;
  /** The words of the workers that this one is started from, the nearest first. */
  outer: Int32Array[];
  /** For notes, and for tapes that do not fit in the shared memory. */
  port: MessagePort;
}

export interface TapeNote {
  type: 'tape';
  tape: Tape;
}

/** A worker stalls while this much is unread, so that endless printing or remote calls cannot swamp the caller. */
export const MOST_UNREAD = 2 ** 20;

export function weightOf(note: NoteFromWorker | TapeNote): number {
  return note.type === 'output' ? note.data.length + 128 : note.type === 'remote' ? 256 : 0;
}

const HEAD_BYTES = 96;
const SLOTS = 2048;
const TEXT_BYTES = 96 * 1024;
/** Up to this length, a loop beats a call into Node. */
const SHORT_TEXT = 24;

const Tag = { Number: 0, String: 1, Undefined: 2, Null: 3, True: 4, False: 5, Bytes: 6 } as const;

/** The memory that a caller and one worker thread share. It holds one request or one reply at a time. */
export class Mailbox {
  readonly words: Int32Array;
  readonly fields: Float64Array;
  /** A tag and a number for each entry of the tape, side by side, so that a short tape takes one cache line. */
  readonly #slots: Float64Array;
  readonly #bytes: Buffer;
  readonly #characters: Uint16Array;

  static allocate(): SharedArrayBuffer {
    return new SharedArrayBuffer(HEAD_BYTES + 16 * SLOTS + TEXT_BYTES);
  }

  constructor(memory: SharedArrayBuffer) {
    this.words = new Int32Array(memory, 0, 12);
    this.fields = new Float64Array(memory, 0, HEAD_BYTES / 8);
    this.#slots = new Float64Array(memory, HEAD_BYTES, 2 * SLOTS);
    this.#bytes = Buffer.from(memory, HEAD_BYTES + 16 * SLOTS);
    this.#characters = new Uint16Array(memory, HEAD_BYTES + 16 * SLOTS);
  }

  /** Returns false if the tape must go by the port. */
  write(tape: Tape): boolean {
    const fits = tape.length <= SLOTS && this.#fill(tape);
    this.words[Word.TapeLength] = fits ? tape.length : -1;
    return fits;
  }

  /** Gives `undefined` if the tape has gone by the port. */
  read(): Tape | undefined {
    const length = this.words[Word.TapeLength]!;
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
      else if (entry instanceof ArrayBuffer && !entry.resizable && 2 * at + entry.byteLength <= TEXT_BYTES) {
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

export function notify(words: Int32Array, index: number): void {
  Atomics.add(words, index, 1);
  Atomics.notify(words, index);
}
