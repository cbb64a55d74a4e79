// Ends a thread as soon as that cannot abort the process: see kill-guard.ts.
import { chores } from '../../base/alarms.ts';
import { now } from '../../base/time.ts';
import { Cut, doom, nesting, hasAddonJobs, LOAD_PATIENCE_MS, WIND_DOWN_KEY } from '../../pipe/kill-guard.ts';
import { Word } from '../../pipe/mailbox.ts';
import { attachToThread } from './thread-inspector.ts';

const LOOK_MS = 2;
/** A thread whose event loop has not turned for this long is taken to be held by the block. */
const SILENCE_MS = 100;
/** Node would wait for the jobs anyway. The bound is for an addon that starts one job after another. */
const EXIT_PATIENCE_MS = 30_000;

const living = new Set<ThreadKiller>();
let isWatchingExit = false;

export class ThreadKiller {
  readonly #words: Int32Array;
  readonly #askToWindDown: () => void;
  #doomedAt: number | undefined;
  #beats = 0;
  #heardAt = 0;
  #sendCut: (() => void) | undefined;
  readonly #doom = (): void => void this.#prepare(0);
  /** Set from a cut until the thread is next heard from. */
  #detach: (() => void) | undefined;

  /** At exit Node terminates every thread, whatever it is doing. */
  static #beforeExit(): void {
    const givesUpAt = now() + EXIT_PATIENCE_MS;
    for (const killer of living) killer.#prepare(0);
    for (const killer of living) while (!killer.#prepare(LOOK_MS) && now() < givesUpAt);
  }

  constructor(words: Int32Array, askToWindDown: () => void) {
    this.#words = words;
    this.#askToWindDown = askToWindDown;
    living.add(this);
    nesting.doomInner.add(this.#doom);
    if (!isWatchingExit) process.once('exit', ThreadKiller.#beforeExit);
    isWatchingExit = true;
  }

  kill(terminate: () => void): void {
    if (!living.has(this)) return;
    if (!this.#prepare(0)) return void chores.after(LOOK_MS, () => this.kill(terminate));
    this.#disconnect();
    terminate();
  }

  gone(): void {
    living.delete(this);
    nesting.doomInner.delete(this.#doom);
    this.#disconnect();
  }

  /** Returns whether the thread can be terminated, waiting up to `ms` for that. */
  #prepare(ms: number): boolean {
    if (doom(this.#words, ms)) return true;
    const time = now();
    const hasJobs = hasAddonJobs(this.#words);
    if (this.#doomedAt === undefined) {
      this.#doomedAt = this.#heardAt = time;
      this.#askToWindDown();
    }
    if (!hasJobs) return time > this.#doomedAt + LOAD_PATIENCE_MS;
    if (Atomics.load(this.#words, Word.Cut) === Cut.Wanted) {
      this.#sendCut?.();
      Atomics.store(this.#words, Word.Cut, Cut.None);
      Atomics.notify(this.#words, Word.Cut);
    }
    const beats = Atomics.load(this.#words, Word.Beats);
    if (beats !== this.#beats) {
      [this.#beats, this.#heardAt] = [beats, time];
      this.#disconnect();
    } else if (time > this.#heardAt + SILENCE_MS) this.#detach ??= this.#cut();
    return false;
  }

  /** Unwinds the block's stack, and leaves the thread alive to hear from its jobs. */
  #cut(): () => void {
    return attachToThread(Atomics.load(this.#words, Word.ThreadId), {
      attached: (send) => {
        send('Runtime.evaluate', { expression: `globalThis[Symbol.for('${WIND_DOWN_KEY}')]()`, silent: true });
        this.#sendCut = () => send('Runtime.terminateExecution');
      },
    });
  }

  #disconnect(): void {
    this.#detach?.();
    this.#detach = this.#sendCut = undefined;
  }
}
