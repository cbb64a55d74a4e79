import type { StartSettings } from '../../pipe/flags.ts';
import type { WorkerError } from '../../base/errors.ts';
import type { NoteFromWorker, NoteToWorker, Output, Reply, Request } from '../../pipe/messages.ts';
import type { Tape } from '../../pipe/tape.ts';

/** A flood of notes is read in slices, so that timers, and the call's own limit, get their turn. */
export const NOTES_SLICE_MS = 1;

/** The caller's hold on one worker. Threads, processes and borrowed threads differ only behind this. */
export interface Channel {
  readonly id: number | undefined;
  /** What to add to a time on the worker's clock. */
  readonly clockShift: number;
  /** When the block of the last request began, if it has; and later by as long as its clock has been paused. */
  readonly startedAt: number | undefined;
  readonly isPaused: boolean;
  post(note: NoteToWorker, movable?: ArrayBuffer[]): void;
  send(request: Request, movable: ArrayBuffer[] | undefined, manner: { blocking: boolean; maySpin: boolean }): void;
  /** Reaches even a block that never yields. */
  moveDeadline(endsAt: number): void;
  /** So does this: see `Control`. */
  control(index: number, value: number): void;
  /** Interrupts the worker, which cuts its block off if the moment is safe. */
  askToCut(): void;
  /** Stops the call from ever being answered. Returns false if its block has finished first. */
  claim(): boolean;
  /** Calls `done` once `startedAt` and `claim` are up to date. */
  catchUp(done: () => void): void;
  /** Delivers all that the worker has sent so far, then calls `done`. */
  flush(done: () => void): void;
  /** Asks where the worker is. `done` may never be called. Returns a function that gives up. */
  trace(done: (stack: string) => void): () => void;
  /** Ends a worker whatever it is doing. Nothing more is delivered but `gone`. */
  kill(): void;
  /** Asks an idle worker to end. What its `exit` handlers print is still delivered. */
  retire(): void;
}

export interface ChannelListener {
  note(note: Exclude<NoteFromWorker, Output>): void;
  yielded(tape: Tape): void;
  reply(reply: Reply): void;
  /** The worker no longer exists. `error` says why, if it was not ended by us. */
  gone(error: WorkerError): void;
}

export interface WorkerSettings extends StartSettings {
  memoryMb?: number | undefined;
}

export interface Isolation {
  readonly name: string;
  readonly sharesMemory: boolean;
  /** Its workers come from another pool, whose own tasks they may have to wait for. */
  readonly isBorrowed: boolean;
  /** What a worker takes from the caller once, at its start. When that changes, the workers are replaced. */
  credentials?(): string;
  launch(settings: WorkerSettings, listener: ChannelListener): Channel;
}
