import type { MessagePort } from 'node:worker_threads';
import type { NoteFromWorker, NoteToWorker } from './messages.ts';
import { SharedTape } from './shared-tape.ts';
import type { Tape } from './tape.ts';

/**
 * A call's state, in a word that both threads share. The caller sets `Sent` and the worker moves it on. "Finished" against
 * "stopped" is decided by one compare-and-swap: whichever side takes the word from `Running` has won. A worker whose
 * block has been cut off moves it from `Stopped` to `Idle`, for a caller that is exiting and so reads no more notes.
 */
export const State = { Idle: 0, Sent: 1, Loading: 2, Running: 3, Finished: 4, Replied: 5, Stopped: 6 } as const;

/** The shared words. */
export const Word = {
  State: 0,
  WorkerWake: 1,
  NotesToWorker: 2,
  NotesToCaller: 3,
  Unread: 4,
  Mode: 5,
  MaySpin: 6,
  Guard: 7,
  ThreadId: 8,
  /** Counts the turns of a doomed thread's event loop. */
  Beats: 9,
  /** One of `Cut`. */
  Cut: 10,
} as const;

/**
 * The shared numbers. The caller may move `EndsAt` at any time. While a block's clock is paused, `StartedAt` is the negative of
 * the time that it has run. `First` to `Third` are a request's or a reply's other fields.
 */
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

/** A tape that does not fit in the shared memory: a reply's, or that of a yielded value. */
export type TapeNote = { type: 'tape'; tape: Tape } | { type: 'yield'; tape: Tape };

/** The ring comes before a thread's first `timeoutEach`. */
export type NoteToThread = NoteToWorker | { type: 'tape'; tape: Tape } | { type: 'ring'; memory: SharedArrayBuffer };

/** A worker stalls while this much is unread, so that endless printing or remote calls cannot swamp the caller. */
export const MOST_UNREAD = 2 ** 20;

export function weightOf(note: NoteFromWorker | TapeNote): number {
  return note.type === 'output' ? note.data.length + 128 : note.type === 'remote' ? 256 : 0;
}

/** The controls have a cache line to themselves, since a block under `autoCheck` reads one of them at every step. */
const CONTROLS_BYTES = 64;
const HEAD_BYTES = 88;
const ROOM = { entries: 2048, textBytes: 96 * 1024 };
const CONTROLS_AT = HEAD_BYTES + SharedTape.bytesFor(ROOM);

/** The memory that a caller and one worker thread share. It holds one request or one reply at a time. */
export class Mailbox extends SharedTape {
  readonly words: Int32Array;
  readonly fields: Float64Array;
  readonly controls: Int32Array;

  static allocate(): SharedArrayBuffer {
    return new SharedArrayBuffer(CONTROLS_AT + CONTROLS_BYTES);
  }

  constructor(memory: SharedArrayBuffer) {
    super(memory, HEAD_BYTES, ROOM);
    this.words = new Int32Array(memory, 0, 12);
    this.fields = new Float64Array(memory, 0, HEAD_BYTES / 8);
    this.controls = new Int32Array(memory, CONTROLS_AT);
  }
}

export function notify(words: Int32Array, index: number): void {
  Atomics.add(words, index, 1);
  Atomics.notify(words, index);
}
