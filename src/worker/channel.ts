import type { NoteFromWorker, Reply } from '../pipe/messages.ts';
import { sizeToAnnounce } from '../pipe/tape-size.ts';
import type { Tape } from '../pipe/tape.ts';

/** A worker's way back to its caller. */
export interface Channel {
  readonly sharesMemory: boolean;
  /** What to add to a time on the caller's clock. */
  readonly clockShift: number;
  /** The running call's deadline, on this side's clock. The caller may move it at any time. */
  readonly endsAt: number;
  /** See `Control`. */
  readonly controls: Int32Array;
  /** Whether the channel keeps the event loop alive. Returns false if the loop has others' work on it anyway. */
  holdLoop(holds: boolean): boolean;
  send(note: NoteFromWorker, movable?: ArrayBuffer[]): void;
  /** The block starts. Returns false if the caller has stopped the call first. */
  start(at: number): boolean;
  /** The block's clock stands still, or runs on, at `ranMs`. */
  setClock(ranMs: number, isPaused: boolean): void;
  /** Sends the value with this number, counted from 0. If it must wait for the caller, it has `pause` stop the block's clock. */
  yield(count: number, tape: Tape, movable: ArrayBuffer[], pause: () => () => void): void;
  /** The block has ended. Returns false if the caller has stopped the call first. */
  finish(): boolean;
  reply(reply: Reply, movable: ArrayBuffer[]): void;
  /** Called when a call that had to wait for the event loop has ended. */
  resume(): void;
  /** Runs nothing more, if it can help that, until the caller has killed it. The caller may be too busy to do so at once. */
  standStill(): void;
  /** Ends the worker, with its `exit` handlers, or gives a borrowed thread back. */
  close(): void;
}

/** Lets the caller refuse a tape that it has no room for, before it has read it. */
export function announceSize(channel: Channel, tape: Tape): void {
  const bytes = sizeToAnnounce(tape);
  if (bytes) channel.send({ type: 'size', bytes });
}
