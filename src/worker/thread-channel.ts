import { receiveMessageOnPort } from 'node:worker_threads';
import { holdProcess, now, releaseProcess, whenNotified } from '../base/time.ts';
import {
  Field,
  Mailbox,
  MOST_UNREAD,
  weightOf,
  notify,
  State,
  Word,
  type NoteToThread,
  type TapeNote,
  type ThreadPlug,
} from '../pipe/mailbox.ts';
import type { NoteFromWorker, Reply } from '../pipe/messages.ts';
import { awaitDoom, nesting } from '../pipe/kill-guard.ts';
import { Ring } from '../pipe/ring.ts';
import { Spinner } from '../pipe/spinner.ts';
import type { Tape } from '../pipe/tape.ts';
import { guardAddons, guardLoads, OuterThreads } from './hazards.ts';
import type { Channel } from './channel.ts';
import { warmUp } from './warm-up.ts';
import { Session } from './session.ts';
import { WindDown } from './wind-down.ts';

/** How long the next request is watched for. After a block, the caller may be capturing its next closure. */
const SPIN_MS = { afterProgram: 0.08, afterBlock: 0.6 };
/**
 * A blocked thread wakes fastest, but after a while it returns to its event loop: soon if any block has waited on that, and
 * so may have left sockets that need looking after.
 */
const BLOCK_MS = { afterAsyncWork: 20, otherwise: 1000 };

const { nextTick } = process;

interface Hooks {
  /** Only a borrowed thread outlives its channel. */
  closed?: () => void;
  /** Called once, when the thread is idle after its first call. */
  hasServed?: (() => void) | undefined;
}

export class ThreadChannel implements Channel {
  readonly sharesMemory = true;
  readonly clockShift = 0;
  readonly controls: Int32Array;
  readonly #plug: ThreadPlug;
  readonly #mailbox: Mailbox;
  readonly #words: Int32Array;
  readonly #session: Session;
  readonly #spinner = new Spinner();
  readonly #windDown: WindDown;
  readonly #unguard: (() => void)[];
  readonly #closed: (() => void) | undefined;
  #hasServed: (() => void) | undefined;
  #ring: Ring | undefined;
  #spinMs = 0;
  #notesRead = 0;
  #portTape: Tape | undefined;
  #isListening = false;
  #isOpen = true;

  constructor(plug: ThreadPlug, { closed, hasServed }: Hooks) {
    this.#plug = plug;
    this.#mailbox = new Mailbox(plug.memory);
    this.#words = this.#mailbox.words;
    this.controls = this.#mailbox.controls;
    this.#closed = closed;
    this.#hasServed = hasServed;
    this.#session = new Session(this);
    const outer = new OuterThreads(plug.outer);
    nesting.guards = [this.#words, ...plug.outer];
    this.#unguard = [guardLoads(this.#words), guardAddons(this.#words, outer)];
    this.#windDown = new WindDown(this.#words, outer, () => {
      this.#session.state = 'dead';
      this.holdLoop(false);
    });
    holdProcess();
    this.resume();
  }

  get endsAt(): number {
    return this.#mailbox.fields[Field.EndsAt]!;
  }

  holdLoop(holds: boolean): boolean {
    if (this.#closed) return false;
    if (holds) holdProcess();
    else releaseProcess();
    return true;
  }

  send(note: NoteFromWorker | TapeNote, movable?: ArrayBuffer[]): void {
    const words = this.#words;
    const weight = weightOf(note);
    let unread: number;
    while (weight > 0 && (unread = Atomics.load(words, Word.Unread)) > MOST_UNREAD)
      Atomics.wait(words, Word.Unread, unread);
    Atomics.add(words, Word.Unread, weight);
    if (note.type === 'recovered' && this.#move(State.Stopped, State.Idle)) Atomics.notify(words, Word.State);
    this.#plug.port.postMessage(note, movable);
    Atomics.add(words, Word.NotesToCaller, 1);
    if (note.type !== 'tape' && note.type !== 'yield') notify(this.#plug.callerWake, 0);
  }

  start(at: number): boolean {
    this.#mailbox.fields[Field.StartedAt] = at;
    return this.#move(State.Loading, State.Running);
  }

  setClock(ranMs: number, isPaused: boolean): void {
    this.#mailbox.fields[Field.StartedAt] = isPaused ? -ranMs : now() - ranMs;
  }

  yield(count: number, tape: Tape, movable: ArrayBuffer[]): void {
    if (!this.#ring!.at(count).write(tape)) this.send({ type: 'yield', tape }, movable);
    this.#ring!.written = count + 1;
    notify(this.#plug.callerWake, 0);
  }

  finish(): boolean {
    return this.#move(State.Running, State.Finished) || this.#move(State.Loading, State.Finished);
  }

  reply({ tape, status, aftermath, ranMs }: Reply, movable: ArrayBuffer[]): void {
    const { fields } = this.#mailbox;
    if (!this.#mailbox.write(tape)) this.send({ type: 'tape', tape }, movable);
    fields[Field.First] = status;
    fields[Field.Second] = aftermath;
    fields[Field.Third] = ranMs;
    Atomics.store(this.#words, Word.State, State.Replied);
    notify(this.#plug.callerWake, 0);
  }

  resume(): void {
    nextTick(this.#serve);
  }

  standStill(): void {
    awaitDoom(this.#words);
  }

  close(): void {
    if (!this.#closed) process.exit();
    this.#isOpen = false;
    nesting.guards = [];
    this.#session.undo();
    this.#windDown.undo();
    for (const undo of this.#unguard) undo();
    this.#plug.port.close();
    releaseProcess();
    this.#closed();
  }

  #move(from: number, to: number): boolean {
    return Atomics.compareExchange(this.#words, Word.State, from, to) === from;
  }

  readonly #serve = (): void => {
    const session = this.#session;
    // A call runs the pending ticks, and this may be one. Mail that stops the call must wait until its block has returned.
    if (session.isInBlock) return;
    // A dead session must still hear that it is to wind down.
    while (this.#isOpen) {
      const seen = Atomics.load(this.#words, Word.WorkerWake);
      this.#takeMail();
      const isFreshSpare = session.state === 'idle' && this.#spinMs === 0 && !this.#closed;
      if (isFreshSpare) {
        this.#spinMs = SPIN_MS.afterProgram;
        warmUp();
      }
      if (this.#hasServed && session.state === 'idle' && session.calls > 0) {
        this.#hasServed();
        this.#hasServed = undefined;
      }
      if (session.state === 'idle' && this.#awaitWake(seen)) continue;
      this.#listen();
      if (Atomics.load(this.#words, Word.WorkerWake) === seen) return;
    }
  };

  #takeMail(): void {
    // A request's notes were sent before it, so they are all there once it is seen.
    const hasRequest = Atomics.load(this.#words, Word.State) === State.Sent;
    for (
      ;
      this.#notesRead !== Atomics.load(this.#words, Word.NotesToWorker);
      this.#notesRead = (this.#notesRead + 1) | 0
    ) {
      const note = receiveMessageOnPort(this.#plug.port)?.message as NoteToThread | undefined;
      if (note?.type === 'tape') this.#portTape = note.tape;
      else if (note?.type === 'ring') this.#ring = new Ring(note.memory);
      else if (note?.type === 'windDown') this.#windDown.begin();
      else if (note) this.#session.note(note);
    }
    if (!hasRequest || this.#session.state !== 'idle' || !this.#move(State.Sent, State.Loading)) return;
    const { fields } = this.#mailbox;
    const tape = this.#mailbox.read() ?? this.#portTape!;
    this.#portTape = undefined;
    this.#spinMs = fields[Field.Third]! > 0 ? SPIN_MS.afterProgram : SPIN_MS.afterBlock;
    this.#session.run({
      type: 'request',
      tape,
      limitMs: fields[Field.First]!,
      endsAt: this.endsAt,
      program: fields[Field.Third]!,
      baseline: fields[Field.Second]!,
      mode: this.#words[Word.Mode]!,
    });
  }

  #awaitWake(seen: number): boolean {
    const words = this.#words;
    if (words[Word.MaySpin] && this.#spinner.watch(words, Word.WorkerWake, seen, this.#spinMs)) return true;
    const since = now();
    if (
      Atomics.wait(
        words,
        Word.WorkerWake,
        seen,
        this.#session.hasAwaited ? BLOCK_MS.afterAsyncWork : BLOCK_MS.otherwise,
      ) === 'timed-out'
    )
      return false;
    if (now() - since < this.#spinMs) this.#spinner.paidOff();
    return true;
  }

  #listen(): void {
    if (this.#isListening) return;
    this.#isListening = true;
    whenNotified(this.#words, Word.WorkerWake, Infinity, () => {
      this.#isListening = false;
      this.resume();
    });
  }
}
