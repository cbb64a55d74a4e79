import { MessageChannel, receiveMessageOnPort, type MessagePort } from 'node:worker_threads';
import { noteEndingUntil } from '../../base/ending-threads.ts';
import type { WorkerError } from '../../base/errors.ts';
import { nesting } from '../../pipe/kill-guard.ts';
import { now } from '../../base/time.ts';
import { Field, Mailbox, weightOf, notify, State, Word } from '../../pipe/mailbox.ts';
import type { NoteToThread, TapeNote, ThreadPlug } from '../../pipe/mailbox.ts';
import { Mode, type NoteFromWorker, type Request } from '../../pipe/messages.ts';
import type { Tape } from '../../pipe/tape.ts';
import { addSource, wakeWord, expectReply, removeSource } from './polling.ts';
import { NOTES_SLICE_MS, type Channel, type ChannelListener } from './channel.ts';
import { resumeWhenHeld } from './debugged-threads.ts';
import { OutputRelay } from './output.ts';
import { cutThread, traceThread } from './thread-inspector.ts';
import { ThreadKiller } from './thread-killer.ts';
import { YieldReader } from './yield-reader.ts';

/** The thread itself: one of our own, or one that another pool lends. */
export interface Thread {
  readonly id: number | undefined;
  /** Resolves once it has ended. */
  terminate(): Promise<unknown>;
  /** It has been asked to end by itself. */
  willEnd?(): void;
  /** Whether an idle thread is given back, and not terminated. */
  readonly isBorrowed: boolean;
}

export class ThreadChannel implements Channel {
  readonly clockShift = 0;
  readonly #mailbox: Mailbox;
  readonly #words: Int32Array;
  readonly #port: MessagePort;
  readonly #thread: Thread;
  readonly #killer: ThreadKiller;
  readonly #stopResuming: () => void;
  readonly #listener: ChannelListener;
  readonly #output = new OutputRelay((until) => this.#holdBack(until));
  #yields: YieldReader | undefined;
  #calls = 0;
  #notesRead = 0;
  #portTape: Tape | undefined;
  #isBlocking = false;
  #isOpen = true;
  /** The weight of the notes that have been read, for which the worker has not yet been given room again. */
  #owed = 0;
  #holds = 0;

  constructor(listener: ChannelListener, start: (plug: ThreadPlug, gone: (error: WorkerError) => void) => Thread) {
    const memory = Mailbox.allocate();
    const { port1, port2 } = new MessageChannel();
    this.#mailbox = new Mailbox(memory);
    this.#words = this.#mailbox.words;
    this.#port = port1;
    this.#listener = listener;
    this.#thread = start({ memory, callerWake: wakeWord, outer: nesting.guards, port: port2 }, (error) => {
      this.#killer.gone();
      this.#stopResuming();
      this.poll(Infinity);
      this.#close();
      listener.gone(error);
    });
    addSource(this);
    this.#stopResuming = resumeWhenHeld(this.#thread);
    this.#killer = new ThreadKiller(this.#words, () => this.post({ type: 'windDown' }));
  }

  get id(): number | undefined {
    return this.#thread.id;
  }

  get startedAt(): number | undefined {
    // The word is read first: the time was written before it.
    const time = Atomics.load(this.#words, Word.State) === State.Loading ? 0 : this.#mailbox.fields[Field.StartedAt]!;
    return time < 0 ? now() + time : time || undefined;
  }

  get isPaused(): boolean {
    return this.#mailbox.fields[Field.StartedAt]! < 0;
  }

  post(note: NoteToThread, movable?: ArrayBuffer[]): void {
    this.#port.postMessage(note, movable);
    Atomics.add(this.#words, Word.NotesToWorker, 1);
    if (note.type !== 'tape') notify(this.#words, Word.WorkerWake);
  }

  send(
    { tape, limitMs, endsAt, program, baseline, mode }: Request,
    movable: ArrayBuffer[] | undefined,
    manner: { blocking: boolean; maySpin: boolean },
  ): void {
    const { fields, words } = this.#mailbox;
    if (!this.#mailbox.write(tape)) this.post({ type: 'tape', tape }, movable);
    if (mode & Mode.Each) (this.#yields ??= this.#openRing()).begin();
    if (mode !== 0) this.#mailbox.controls.fill(0);
    this.#calls++;
    words[Word.Mode] = mode;
    fields[Field.StartedAt] = 0;
    fields[Field.First] = limitMs;
    fields[Field.EndsAt] = endsAt;
    fields[Field.Second] = baseline;
    fields[Field.Third] = program;
    words[Word.MaySpin] = manner.maySpin ? 1 : 0;
    Atomics.store(words, Word.State, State.Sent);
    notify(words, Word.WorkerWake);
    this.#isBlocking = manner.blocking;
    if (!manner.blocking) expectReply();
  }

  poll(sliceMs = NOTES_SLICE_MS): boolean {
    if (!this.#isOpen) return false;
    // A reply's notes were sent before it, so they are all there once it is seen.
    const hasReply = Atomics.load(this.#words, Word.State) === State.Replied;
    const call = this.#calls;
    const written = this.#words[Word.Mode]! & Mode.Each ? this.#yields!.written : 0;
    const sent = Atomics.load(this.#words, Word.NotesToCaller);
    let hasNotes = sent !== this.#notesRead;
    if (hasNotes) this.#readNotes(sent, hasReply ? Infinity : now() + sliceMs);
    // A note may have freed the worker, which may have been given another call.
    if (written && call === this.#calls && this.#yields!.readUpTo(written)) hasNotes = true;
    if (
      !hasReply ||
      !this.#isOpen ||
      Atomics.compareExchange(this.#words, Word.State, State.Replied, State.Idle) !== State.Replied
    )
      return hasNotes;
    const { fields } = this.#mailbox;
    const tape = this.#mailbox.read() ?? this.#portTape!;
    this.#portTape = undefined;
    this.#listener.reply({
      type: 'reply',
      tape,
      status: fields[Field.First]!,
      aftermath: fields[Field.Second]!,
      ranMs: fields[Field.Third]!,
    });
    return true;
  }

  moveDeadline(endsAt: number): void {
    this.#mailbox.fields[Field.EndsAt] = endsAt;
    this.post({ type: 'moved', endsAt });
  }

  control(index: number, value: number): void {
    Atomics.store(this.#mailbox.controls, index, value);
    Atomics.notify(this.#mailbox.controls, index);
  }

  askToCut(): void {
    this.#killer.noteCutAsked();
    cutThread(this.id, this.#calls);
  }

  claim(): boolean {
    for (;;) {
      const state = Atomics.load(this.#words, Word.State);
      if (state === State.Finished || state === State.Replied) return false;
      if (Atomics.compareExchange(this.#words, Word.State, state, State.Stopped) === state) return true;
    }
  }

  catchUp(done: () => void): void {
    done();
  }

  flush(done: () => void): void {
    this.poll(Infinity);
    done();
  }

  trace(done: (stack: string) => void): () => void {
    return traceThread(this.id, done);
  }

  kill(): void {
    this.#killer.kill(() => noteEndingUntil(this.#thread.terminate()));
    this.#close();
  }

  retire(): void {
    this.post({ type: 'quit' });
    this.#thread.willEnd?.();
    if (this.#thread.isBorrowed) this.#close();
  }

  #openRing(): YieldReader {
    const reader = new YieldReader((tape) => this.#listener.yielded(tape));
    this.post({ type: 'ring', memory: reader.memory });
    return reader;
  }

  #close(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    removeSource(this);
    this.#port.close();
  }

  #readNotes(sent: number, until: number): void {
    // A listener may block on another call, and so come back here.
    while (this.#isOpen && ((sent - this.#notesRead) | 0) > 0) {
      if (now() > until) {
        notify(wakeWord, 0);
        break;
      }
      this.#notesRead = (this.#notesRead + 1) | 0;
      const note = receiveMessageOnPort(this.#port)?.message as NoteFromWorker | TapeNote | undefined;
      if (note) this.#owed += weightOf(note);
      if (note?.type === 'output') this.#output.add(note);
      else if (note?.type === 'tape') this.#portTape = note.tape;
      else if (note?.type === 'yield') this.#yields!.addLong(note.tape);
      else if (note) {
        this.#output.flush();
        this.#listener.note(note);
      }
    }
    this.#output.flush();
    this.#repay();
  }

  #holdBack(until: (resume: () => void) => void): void {
    // A blocked caller would never hear that the stream has caught up.
    if (this.#isBlocking) return;
    this.#holds++;
    until(() => {
      this.#holds--;
      this.#repay();
    });
  }

  #repay(): void {
    if (this.#owed === 0 || (this.#holds > 0 && !this.#isBlocking)) return;
    Atomics.sub(this.#words, Word.Unread, this.#owed);
    Atomics.notify(this.#words, Word.Unread);
    this.#owed = 0;
  }
}
