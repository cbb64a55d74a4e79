// A doomed thread must keep its event loop turning until its addons' jobs have called back, and yet run no more of the block.
import { createHook, executionAsyncResource } from 'node:async_hooks';
import { threadId } from 'node:worker_threads';
import { halt, haltIfDoomed, hasAddonJobs, WIND_DOWN_KEY } from '../pipe/kill-guard.ts';
import { Word } from '../pipe/mailbox.ts';

interface Internals {
  /** Node's answer to an uncaught error. It also empties the stack of async ids, without which a cut aborts the process. */
  _fatalException(error: unknown): boolean;
  _getActiveHandles(): { unref?(): unknown }[];
  reallyExit(code: number): void;
}

const BEAT_MS = 5;
const CUT_PATIENCE_MS = 1000;
const STOPPED = new Error('the block has been stopped');

const internals = process as unknown as Internals;
const { nextTick } = process;
const [repeat, cancelImmediate, cancelTimer] = [setInterval, clearImmediate, clearTimeout];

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
  #hasBegun = false;

  /** `letGo` ends the worker's own hold on the event loop. */
  constructor(words: Int32Array, letGo: () => void) {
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
    if (this.#hasBegun) return;
    this.#hasBegun = true;
    silenceHandlers();
    silenceTimers(repeat(() => undefined, BEAT_MS).unref());
    // Not all that an addon makes is a job, or ever calls back. A real job keeps the event loop from emptying.
    this.#letGo();
    for (const handle of internals._getActiveHandles()) handle.unref?.();
    process.on('beforeExit', () => halt(this.#words));
    nextTick(this.#holdMicrotasks);
  }

  /** Node runs microtasks only after its ticks. While one tick always throws, no `await` of the block's ever resumes. */
  readonly #holdMicrotasks = (): never => {
    Atomics.add(this.#words, Word.Beats, 1);
    haltIfDoomed(this.#words);
    nextTick(this.#holdMicrotasks);
    throw STOPPED;
  };

  /** Runs as an interrupt, in the middle of the block. It lasts until the caller has sent the cut, so that nothing runs between. */
  #prepareCut(): void {
    this.begin();
    internals._fatalException(STOPPED);
    nextTick(this.#holdMicrotasks);
    Atomics.wait(this.#words, Word.CutSent, 0, CUT_PATIENCE_MS);
    Atomics.store(this.#words, Word.CutSent, 0);
  }
}
