import type { ChildProcess } from 'node:child_process';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { workerSource } from 'hardstop:worker-source';
import { WorkerError } from '../../base/errors.ts';
import { nextTurn, now } from '../../base/time.ts';
import { PROCESS_MARK, processBoot, workerDepth } from '../../pipe/boot.ts';
import { readFrames, readLines, toFrame, toLine } from '../../pipe/frames.ts';
import {
  ChildFd,
  Control,
  type FrameFromChild,
  type NoteToWorker,
  type Progress,
  type Request,
  type WatchdogOrder,
  type WatchdogReport,
} from '../../pipe/messages.ts';
import { environmentFor, flagsFor } from '../../pipe/flags.ts';
import { NOTES_SLICE_MS, type Isolation, type Channel, type ChannelListener, type WorkerSettings } from './channel.ts';
import { heapFlags, outOfMemory } from './memory-cap.ts';
import { OutputRelay } from './output.ts';

/** About the most that can be waiting in a pipe, and the turns of the event loop that it takes to read that. */
const PIPE_BYTES = 2 ** 18;
const MOST_ROUNDS = 6;

/** The user, the groups and the file mask. `process.umask()` clears the mask for a moment, so it is the second choice. */
function credentials(): string {
  const ids = [process.getuid?.(), process.geteuid?.(), process.getgid?.(), process.getegid?.(), process.getgroups?.()];
  let mask: string | number | undefined;
  try {
    mask = /^Umask:.*/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[0];
  } catch {
    // Only Linux has that file.
  }
  return `${ids.join()} ${mask ?? process.umask()}`;
}

class ProcessChannel implements Channel {
  /** The least that any message has taken, by the two clocks. It errs on the late side, so nothing expires early. */
  clockShift = Infinity;
  readonly #child: ChildProcess;
  readonly #listener: ChannelListener;
  readonly #input: Socket;
  readonly #watchdog: Socket;
  readonly #replies: Socket;
  readonly #output = new OutputRelay((until) => this.#holdBack(until));
  readonly #inbox: Exclude<FrameFromChild, Progress>[] = [];
  #calls = 0;
  #holds = 0;
  #isCatchingUp = false;
  #call: 'none' | 'sent' | 'finished' | 'stopped' = 'none';
  #clock: { at: number; ranMs: number; isPaused: boolean } | undefined;
  #memory = 'low';
  #traced: ((stack: string) => void) | undefined;
  #life: 'alive' | 'killed' | 'gone' = 'alive';

  constructor(settings: WorkerSettings, listener: ChannelListener) {
    const { memoryMb } = settings;
    const flags = [...flagsFor(settings), ...(memoryMb === undefined ? [] : heapFlags(memoryMb))];
    // Detached, it leads a process group, which one signal ends with everything that the block has spawned.
    const child = process
      .getBuiltinModule('node:child_process')
      .spawn(process.execPath, [...flags, '-', PROCESS_MARK], {
        stdio: ['pipe', 'inherit', 'inherit', 'pipe', 'pipe', 'pipe'],
        env: environmentFor(settings),
        detached: true,
        windowsHide: true,
      });
    this.#child = child;
    this.#listener = listener;
    child.on('error', (cause) => this.#gone(new WorkerError(`the worker process failed: ${cause.message}`, { cause })));
    if (child.pid === undefined)
      throw new Error('a process could not be spawned; the machine may be out of processes or file descriptors');
    child.unref();
    child.once('exit', (exitCode, signal) => {
      this.#killGroup();
      this.flush(() => this.#gone(this.#exitError(exitCode ?? undefined, signal ?? undefined, memoryMb)));
    });

    const sockets = child.stdio as unknown as Socket[];
    for (const socket of sockets) socket?.on('error', () => undefined).unref();
    const replies = (this.#replies = sockets[ChildFd.Out]!);
    this.#input = sockets[ChildFd.In]!;
    this.#watchdog = sockets[ChildFd.Watchdog]!;
    const receive = readFrames<FrameFromChild>((frame) => this.#receive(frame));
    replies.on('data', (chunk: Buffer) => {
      if (this.#life === 'alive') receive(chunk);
      this.#deliver();
    });
    const hear = readLines<WatchdogReport>((report) =>
      'memory' in report ? (this.#memory = report.memory) : this.#traced?.(report.stack),
    );
    this.#watchdog.setEncoding('utf8').on('data', hear);
    child.stdin!.end(processBoot(workerSource.length, { role: 'process', memoryMb, depth: workerDepth() + 1 }));
    this.#input.write(workerSource, 'latin1');
  }

  get id(): number | undefined {
    return this.#child.pid;
  }

  get startedAt(): number | undefined {
    const clock = this.#clock;
    return clock && (clock.isPaused ? now() : clock.at + this.clockShift) - clock.ranMs;
  }

  get isPaused(): boolean {
    return this.#clock?.isPaused ?? false;
  }

  post(message: NoteToWorker | Request): void {
    this.#input.write(toFrame({ ...message, at: now() }));
  }

  send(request: Request): void {
    this.#call = 'sent';
    this.#calls++;
    this.#clock = undefined;
    this.post(request);
  }

  moveDeadline(endsAt: number): void {
    this.#order({ type: 'moved', call: this.#calls, endsAt: String(endsAt) });
    this.post({ type: 'moved', endsAt });
  }

  control(index: number, value: number): void {
    this.#order({ type: 'control', call: this.#calls, index, value });
  }

  askToCut(): void {
    this.#order({ type: 'cut', call: this.#calls });
  }

  claim(): boolean {
    if (this.#call === 'finished') return false;
    this.#call = 'stopped';
    return true;
  }

  /** The second turn is sure to come after the event loop has polled the pipes. */
  catchUp(done: () => void): void {
    const { bytesRead } = this.#replies;
    const look = (roundsLeft: number): void => {
      // This reads a paused stream too.
      while (this.#replies.read() !== null);
      const mayBeMore = this.#replies.bytesRead - bytesRead < PIPE_BYTES && this.#holds > 0 && roundsLeft > 0;
      if (mayBeMore) nextTurn(() => look(roundsLeft - 1));
      else done();
    };
    nextTurn(() => nextTurn(() => look(MOST_ROUNDS)));
  }

  flush(done: () => void): void {
    this.catchUp(() => {
      this.#deliver(Infinity);
      done();
    });
  }

  trace(done: (stack: string) => void): () => void {
    this.#traced = done;
    this.#order({ type: 'trace', call: this.#calls });
    return () => (this.#traced = undefined);
  }

  kill(): void {
    if (this.#life !== 'alive') return;
    this.#life = 'killed';
    // Once the child has been reaped, its id may be another's.
    if (this.#child.exitCode === null && this.#child.signalCode === null) this.#killGroup();
  }

  retire(): void {
    this.post({ type: 'quit' });
  }

  #order(order: WatchdogOrder): void {
    this.#watchdog.write(toLine(order));
  }

  #killGroup(): void {
    try {
      process.kill(-this.#child.pid!, 'SIGKILL');
    } catch (error) {
      // A host that has given up its rights may not signal the child, whose watchdog ends it when this pipe closes.
      if ((error as NodeJS.ErrnoException).code === 'EPERM') this.#watchdog.destroy();
      // The group is empty, or the platform has none.
      else this.#child.kill('SIGKILL');
    }
  }

  /** Where the call stands is noted at once, however many frames are waiting to be delivered. */
  #receive(frame: FrameFromChild): void {
    this.clockShift = Math.min(this.clockShift, now() - frame.at);
    if (frame.type === 'clock') this.#clock = frame;
    else if (frame.type === 'receipt') this.control(Control.AwaitsReceipt, 0);
    else if (frame.type === 'size') this.#listener.note(frame);
    else if (frame.type !== 'finished') this.#inbox.push(frame);
    else if (this.#call === 'sent') this.#call = 'finished';
  }

  /** A flood of frames is delivered in slices, and holds the worker back meanwhile, so that timers get their turn. */
  #deliver(sliceMs = NOTES_SLICE_MS): void {
    const until = now() + sliceMs;
    while (this.#life === 'alive' && this.#inbox.length > 0 && now() < until) {
      const frame = this.#inbox.shift()!;
      if (frame.type === 'output') {
        this.#output.add(frame);
        continue;
      }
      this.#output.flush();
      if (frame.type === 'yield') this.#listener.yielded(frame.tape);
      else if (frame.type !== 'reply') this.#listener.note(frame);
      else if (this.#call !== 'stopped') {
        this.#call = 'none';
        this.#listener.reply(frame);
      }
    }
    this.#output.flush();
    if (this.#life !== 'alive' || this.#inbox.length === 0 || this.#isCatchingUp) return;
    this.#isCatchingUp = true;
    this.#holdBack((resume) =>
      nextTurn(() => {
        this.#isCatchingUp = false;
        this.#deliver();
        resume();
      }),
    );
  }

  /** `until` is given the way to let the worker go on. */
  #holdBack(until: (resume: () => void) => void): void {
    this.#holds++;
    this.#replies.pause();
    until(() => --this.#holds === 0 && this.#replies.resume());
  }

  #exitError(exitCode: number | undefined, signal: string | undefined, memoryMb: number | undefined): WorkerError {
    // V8 aborts when its heap is full, which may be a moment before the watchdog would have seen it.
    const isOutOfMemory =
      this.#memory === 'over' || (this.#memory === 'high' && (signal === 'SIGABRT' || signal === 'SIGTRAP'));
    if (isOutOfMemory) return outOfMemory(memoryMb, { exitCode, signal });
    return new WorkerError(`the worker process ${signal ? `was ended by ${signal}` : `exited with code ${exitCode}`}`, {
      exitCode,
      signal,
    });
  }

  #gone(error: WorkerError): void {
    if (this.#life === 'gone' || this.#child.pid === undefined) return;
    this.#life = 'gone';
    for (const socket of this.#child.stdio) socket?.destroy();
    this.#listener.gone(error);
  }
}

export const processes: Isolation = {
  name: 'process',
  sharesMemory: false,
  isBorrowed: false,
  credentials,
  launch: (settings, listener) => new ProcessChannel(settings, listener),
};
