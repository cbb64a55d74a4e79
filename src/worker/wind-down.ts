// A doomed thread must keep its event loop turning until its addons' jobs have called back, and yet run no more of the block.
import { createHook, executionAsyncResource } from 'node:async_hooks';
import { threadId } from 'node:worker_threads';
import { callSites, WORKER_SCRIPT } from '../base/stacks.ts';
import { now } from '../base/time.ts';
import { Cut, halt, haltIfDoomed, hasAddonJobs, hasInnerJobs, nesting, WIND_DOWN_KEY } from '../pipe/kill-guard.ts';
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

const internals = process as unknown as Internals;
const { nextTick } = process;
const [repeat, cancelImmediate, cancelTimer] = [setInterval, clearImmediate, clearTimeout];

/** Whether there is any code under the inspector's evaluation, which is the first frame that is not ours. */
function isInterrupting(): boolean {
  const frames = callSites(8, isInterrupting);
  return !frames || frames.findIndex((frame) => frame.getFileName() !== WORKER_SCRIPT) < frames.length - 1;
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
      if (!hasAddonJobs(words)) return this.#exit.call(process, code);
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
    haltIfDoomed(this.#words);
    if (!hasInnerJobs(this.#words)) this.#beat!.unref();
    nextTick(this.#holdMicrotasks);
    throw STOPPED;
  };

  /** Runs as an interrupt. A cut with nothing to unwind would strike the next code to run, which may be an addon's callback. */
  #prepareCut(): void {
    const isHeld = now() > this.#beatAt + 10 * BEAT_MS && isInterrupting();
    this.begin();
    if (!isHeld) return;
    internals._fatalException(STOPPED);
    nextTick(this.#holdMicrotasks);
    Atomics.store(this.#words, Word.Cut, Cut.Wanted);
    Atomics.wait(this.#words, Word.Cut, Cut.Wanted);
  }
}
