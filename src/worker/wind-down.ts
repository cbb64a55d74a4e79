// A doomed thread with an addon must get back to its event loop, and keep that turning until the addon's jobs have called back,
// and yet run no more of the block.
import { createHook, executionAsyncResource } from 'node:async_hooks';
import { threadId } from 'node:worker_threads';
import { callSites, WORKER_SCRIPT } from '../base/stacks.ts';
import { now } from '../base/time.ts';
import { Cut, halt, haltIfDoomed, leaveAddons, nesting, WIND_DOWN_KEY } from '../pipe/kill-guard.ts';
import { hasAddonJobs, hasBriefHazard, hasInnerJobs } from '../pipe/kill-guard.ts';
import { Word } from '../pipe/mailbox.ts';
import type { OuterThreads } from './hazards.ts';

interface Internals {
  /** Node's answer to an uncaught error. It also empties the stack of async ids, without which a cut aborts the process. */
  _fatalException(error: unknown): boolean;
  _getActiveHandles(): { unref?(): unknown }[];
  reallyExit(code: number): void;
}

const BEAT_MS = 5;
const STOPPED = new Error('the block has been stopped');

/** A cut in these may leave an async id on Node's stack, which aborts the process, or a job that nobody has counted. */
const BOOKKEEPERS = new Set([
  'node:async_hooks',
  'node:internal/async_hooks',
  'node:internal/promise_hooks',
  'node:internal/process/execution',
  'node:internal/process/task_queues',
]);

const internals = process as unknown as Internals;
const { nextTick } = process;
const [repeat, cancelImmediate, cancelTimer] = [setInterval, clearImmediate, clearTimeout];

/**
 * Whether the inspector's evaluation, which is the first frame that is not ours, has interrupted the application's code, or
 * something that it called and that may be left half done.
 */
function isInterruptingBlock(): boolean {
  const frames = callSites(Infinity, isInterruptingBlock);
  if (!frames) return true;
  for (const frame of frames.slice(frames.findIndex((frame) => frame.getFileName() !== WORKER_SCRIPT) + 1)) {
    const file = frame.getFileName() ?? '';
    if (frame.isAsync() || BOOKKEEPERS.has(file)) return false;
    if (frame.getLineNumber() !== null && file !== WORKER_SCRIPT && !file.startsWith('node:')) return true;
  }
  return false;
}

function silenceHandlers(): void {
  for (const event of ['uncaughtException', 'uncaughtExceptionMonitor', 'unhandledRejection', 'beforeExit', 'exit'])
    process.removeAllListeners(event);
  process.on('uncaughtException', () => undefined);
}

/** Timers that the block set earlier cannot be listed, but they all end up in one place. */
function silenceTimers(beat: NodeJS.Timeout): void {
  const immediates: NodeJS.Immediate[] = [];
  createHook({
    // Node sets one after each uncaught error, which would keep the loop alive and busy.
    init: (_id, type, _trigger, resource) =>
      void (type === 'Immediate' && immediates.push(resource as NodeJS.Immediate)),
    before() {
      for (const immediate of immediates.splice(0)) cancelImmediate(immediate);
      const timer = executionAsyncResource() as NodeJS.Timeout & { _onTimeout?: unknown };
      if (timer === beat || !timer._onTimeout) return;
      cancelTimer(timer);
      timer._onTimeout = () => undefined;
    },
  }).enable();
}

export class WindDown {
  readonly #words: Int32Array;
  readonly #letGo: () => void;
  readonly #exit = internals.reallyExit;
  readonly #outer: OuterThreads;
  /** Set once it has begun. It turns the event loop, so that the caller sees that nothing holds the thread. */
  #beat: NodeJS.Timeout | undefined;
  #beatAt = -Infinity;

  /** `letGo` ends the worker's own hold on the event loop. */
  constructor(words: Int32Array, outer: OuterThreads, letGo: () => void) {
    this.#outer = outer;
    this.#words = words;
    this.#letGo = letGo;
    Atomics.store(words, Word.ThreadId, threadId);
    Object.defineProperty(globalThis, Symbol.for(WIND_DOWN_KEY), {
      value: () => this.#prepareCut(),
      configurable: true,
    });
    internals.reallyExit = (code) => {
      if (!hasAddonJobs(words)) {
        leaveAddons(words);
        return this.#exit.call(process, code);
      }
      Reflect.set(process, '_exiting', false);
      this.begin();
      throw STOPPED;
    };
  }

  undo(): void {
    internals.reallyExit = this.#exit;
    Reflect.deleteProperty(globalThis, Symbol.for(WIND_DOWN_KEY));
  }

  begin(): void {
    if (this.#beat) return;
    this.#beat = repeat(() => undefined, BEAT_MS);
    for (const doom of nesting.doomInner) doom();
    silenceHandlers();
    silenceTimers(this.#beat);
    // Not all that an addon makes is a job, or ever calls back. A real job keeps the event loop from emptying.
    this.#letGo();
    for (const handle of internals._getActiveHandles()) handle.unref?.();
    process.on('beforeExit', () => {
      this.#outer.release();
      halt(this.#words);
    });
    nextTick(this.#holdMicrotasks);
  }

  /** Node runs microtasks only after its ticks. While one tick always throws, no `await` of the block's ever resumes. */
  readonly #holdMicrotasks = (): never => {
    Atomics.add(this.#words, Word.Beats, 1);
    this.#beatAt = now();
    leaveAddons(this.#words);
    haltIfDoomed(this.#words);
    if (!hasInnerJobs(this.#words)) this.#beat!.unref();
    nextTick(this.#holdMicrotasks);
    throw STOPPED;
  };

  /** Runs as an interrupt. A cut with nothing to unwind would strike the next code to run, which may be an addon's callback. */
  #prepareCut(): void {
    const isLoading = hasBriefHazard(this.#words) && !hasAddonJobs(this.#words);
    const isHeld = now() > this.#beatAt + 10 * BEAT_MS && !isLoading && isInterruptingBlock();
    if (!isHeld) return void Atomics.store(this.#words, Word.Cut, Cut.NotNow);
    this.begin();
    internals._fatalException(STOPPED);
    nextTick(this.#holdMicrotasks);
    Atomics.store(this.#words, Word.Cut, Cut.Wanted);
    Atomics.wait(this.#words, Word.Cut, Cut.Wanted);
  }
}
