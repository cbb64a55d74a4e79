import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { Worker } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { collectGarbage } from '../base/heap.ts';
import { now } from '../base/time.ts';
import { THREAD_BOOT, type Boot } from '../pipe/boot.ts';
import { readFrames, toFrame } from '../pipe/frames.ts';
import {
  ChildFd,
  Control,
  SHUTDOWN_SIGNALS,
  type FrameFromChild,
  type FrameToChild,
  type NoteFromWorker,
  type Reply,
} from '../pipe/messages.ts';
import type { Tape } from '../pipe/tape.ts';
import type { Channel } from './channel.ts';
import { Session } from './session.ts';
import { killOwnGroup } from './watchdog.ts';

/** Linux gives such a pipe 128 KB. It counts each write's bookkeeping too, and may round its size up. */
const PIPE_ROOM = 112 * 1024;
const BYTES_A_WRITE = 900;

/** Blocks until it is written: what has been sent survives a kill, and a full pipe holds the block back. */
function writeFrame(frame: Buffer): void {
  try {
    for (let sent = 0; sent < frame.length;) sent += writeSync(ChildFd.Out, frame, sent);
  } catch {
    killOwnGroup();
  }
}

/** V8 is in no hurry to free dead buffers, and one call's garbage must not count against the next. */
function memoryTidier(memoryMb: number): () => void {
  let tidy = process.memoryUsage.rss();
  return () => {
    if (process.memoryUsage.rss() - tidy < (memoryMb * 2 ** 20) / 4) return;
    // The second run waits for the first to have freed its buffers.
    collectGarbage();
    collectGarbage();
    tidy = process.memoryUsage.rss();
  };
}

/** A block that signals its own process still means it. */
function ignoreShutdownSignals(): void {
  const ignore = (): void => undefined;
  for (const signal of SHUTDOWN_SIGNALS) process.on(signal, ignore);
  const { kill } = process;
  process.kill = (pid, signal = 'SIGTERM') => {
    if (pid === process.pid) process.off(signal as NodeJS.Signals, ignore);
    return kill.call(process, pid, signal);
  };
}

export class ProcessChannel implements Channel {
  readonly sharesMemory = false;
  /** The least that any message has taken, by the two clocks. It errs on the late side, so nothing expires early. */
  clockShift = Infinity;
  readonly controls = new Int32Array(new SharedArrayBuffer(4 * Object.keys(Control).length));
  readonly #busy = new Int32Array(new SharedArrayBuffer(4));
  readonly #moved = new Float64Array(new SharedArrayBuffer(16));
  readonly #tidyMemory: (() => void) | undefined;
  #input: Socket | undefined;
  #calls = 0;
  /** What the values that were yielded since the last receipt may take up in the pipe. */
  #unreadBytes = 0;
  #endsAt = Infinity;

  constructor(memoryMb: number | undefined) {
    if (memoryMb !== undefined) this.#tidyMemory = memoryTidier(memoryMb);
    ignoreShutdownSignals();
    const session = new Session(this);
    // A time that the block has captured must mean the same here.
    performance.now = () => now() - this.clockShift;
    const { timeOrigin } = performance;
    Object.defineProperty(performance, 'timeOrigin', { get: () => timeOrigin + this.clockShift, configurable: true });
    const boot: Boot = { role: 'watchdog', memoryMb, busy: this.#busy, moved: this.#moved, controls: this.controls };
    // Without this process's preloads, which are for blocks.
    const options = { eval: true, workerData: { source: workerSource, boot }, execArgv: [], env: {} };
    const watchdog = new Worker(THREAD_BOOT, options);
    watchdog.once('error', killOwnGroup).once('message', () => {
      watchdog.unref();
      const input = (this.#input = new (process.getBuiltinModule('node:net').Socket)({
        fd: ChildFd.In,
        writable: false,
      }));
      const receive = readFrames<FrameToChild>((frame) => {
        this.clockShift = Math.min(this.clockShift, now() - frame.at);
        if (frame.type === 'request' || frame.type === 'setup') this.#setBusy(1);
        if (frame.type === 'request') this.controls.fill(0)[Control.Call] = ++this.#calls;
        if (frame.type === 'request' || frame.type === 'moved') this.#endsAt = frame.endsAt;
        if (frame.type !== 'request') session.note(frame);
        else if (session.state === 'idle') session.run(frame);
      });
      input.on('data', receive).on('error', killOwnGroup).on('end', killOwnGroup);
    });
  }

  get endsAt(): number {
    return (this.#moved[0] === this.#calls ? this.#moved[1]! : this.#endsAt) + this.clockShift;
  }

  holdLoop(holds: boolean): boolean {
    if (holds) this.#input!.ref();
    else this.#input!.unref();
    return true;
  }

  send(note: NoteFromWorker): void {
    if (note.type === 'ready' || note.type === 'drained' || note.type === 'recovered') this.#setBusy(0);
    this.#write({ ...note, at: now() });
  }

  start(at: number): boolean {
    this.#write({ type: 'clock', ranMs: 0, isPaused: false, at });
    return true;
  }

  setClock(ranMs: number, isPaused: boolean): void {
    this.#write({ type: 'clock', ranMs, isPaused, at: now() });
  }

  /** A write to a full pipe gives no warning, and its wait would be charged to the block. So it waits before the pipe can be full. */
  yield(count: number, tape: Tape, _movable: ArrayBuffer[], pause: () => () => void): void {
    const frame = toFrame({ type: 'yield', tape, at: now() } satisfies FrameFromChild);
    this.#unreadBytes = (count === 0 ? 0 : this.#unreadBytes) + 2 * frame.length + BYTES_A_WRITE;
    if (this.#unreadBytes < PIPE_ROOM) return writeFrame(frame);
    const resume = pause();
    this.controls[Control.AwaitsReceipt] = 1;
    writeFrame(frame);
    this.#write({ type: 'receipt', at: now() });
    Atomics.wait(this.controls, Control.AwaitsReceipt, 1, this.endsAt - now());
    this.#unreadBytes = 0;
    resume();
  }

  finish(): boolean {
    this.#write({ type: 'finished', at: now() });
    return true;
  }

  reply(reply: Reply): void {
    this.#write({ ...reply, at: now() });
    this.#tidyMemory?.();
    this.#setBusy(reply.aftermath);
  }

  resume(): void {}

  standStill(): void {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  }

  close(): void {
    process.exit();
  }

  #setBusy(busy: number): void {
    Atomics.store(this.#busy, 0, busy);
    Atomics.notify(this.#busy, 0);
  }

  #write(message: FrameFromChild): void {
    writeFrame(toFrame(message));
  }
}
