// Ends a thread as soon as that cannot abort the process: see kill-guard.ts.
import { chores } from '../../base/alarms.ts';
import { isPausing } from '../../base/pausing-threads.ts';
import { now } from '../../base/time.ts';
import {
  Cut,
  doom,
  nesting,
  hasAddonJobs,
  hasBriefHazard,
  mayBeInAddon,
  WIND_DOWN_KEY,
} from '../../pipe/kill-guard.ts';
import { State, Word } from '../../pipe/mailbox.ts';
import { tryAttachToThread } from './thread-inspector.ts';

const LOOK_MS = 2;
/** A thread whose event loop has not turned for this long is taken to be held by the block. */
const SILENCE_MS = { withJobs: 100, without: 5 };
/** After this long a module is taken to be in its own top-level code, where termination is safe. */
const PATIENCE_MS = 2000;
/** Node would wait for the jobs anyway. The bound is for an addon that starts one job after another. */
const EXIT_PATIENCE_MS = 30_000;
const CUT_PATIENCE_MS = 500;

const living = new Set<ThreadKiller>();
let isWatchingExit = false;

export class ThreadKiller {
  readonly #words: Int32Array;
  readonly #askToWindDown: () => void;
  #lookedAt: number | undefined;
  #patienceMs = PATIENCE_MS;
  #awaitsAnswer = false;
  /** Only the main thread can interrupt another. */
  #isOutOfReach = false;
  #beats = 0;
  #heardAt = 0;
  #sendCut: (() => void) | undefined;
  /** When it was last asked to cut its block off. */
  #askedAt = -Infinity;
  readonly #doom = (): void => void this.#prepare(0);
  /** Set from a cut until the thread is next heard from. */
  #detach: (() => void) | undefined;

  /** At exit Node terminates every thread, whatever it is doing. */
  static #beforeExit(): void {
    const givesUpAt = now() + EXIT_PATIENCE_MS;
    for (const killer of living) killer.#awaitCut();
    for (const killer of living) killer.#prepare(0);
    for (const killer of living) while (!killer.#prepare(LOOK_MS) && now() < givesUpAt) killer.#endPause();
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

  noteCutAsked(): void {
    this.#askedAt = now();
  }

  gone(): void {
    living.delete(this);
    nesting.doomInner.delete(this.#doom);
    this.#disconnect();
  }

  /** A termination that lands in the cut's interrupt is lost, and at exit there is no second one. The block would run for ever. */
  #awaitCut(): void {
    Atomics.wait(this.#words, Word.State, State.Stopped, this.#askedAt + CUT_PATIENCE_MS - now());
  }

  /** Chores let a held thread go on, and at exit there is no event loop to run them. */
  #endPause(): void {
    if (isPausing(Atomics.load(this.#words, Word.ThreadId))) chores.ringDue();
  }

  /** Returns whether the thread can be terminated, waiting up to `ms` for that. */
  #prepare(ms: number): boolean {
    if (doom(this.#words, ms)) return true;
    const time = now();
    if (this.#lookedAt === undefined) {
      this.#lookedAt = this.#heardAt = time;
      this.#askToWindDown();
    }
    // A thread that does not answer an interrupt is in a native call, which termination would not end either.
    if (!this.#awaitsAnswer) this.#patienceMs -= time - this.#lookedAt;
    this.#lookedAt = time;
    const hasJobs = hasAddonJobs(this.#words);
    if (hasJobs || mayBeInAddon(this.#words)) this.#unwind(time, hasJobs ? SILENCE_MS.withJobs : SILENCE_MS.without);
    return !hasJobs && (this.#patienceMs < 0 || (this.#isOutOfReach && !hasBriefHazard(this.#words)));
  }

  /** Cuts the block off if it holds the thread, and leaves the thread alive to wind down. */
  #unwind(time: number, silenceMs: number): void {
    const answer = Atomics.load(this.#words, Word.Cut);
    if (answer !== Cut.None) {
      if (answer === Cut.Wanted) this.#sendCut?.();
      this.#awaitsAnswer = false;
      Atomics.store(this.#words, Word.Cut, Cut.None);
      Atomics.notify(this.#words, Word.Cut);
    }
    const beats = Atomics.load(this.#words, Word.Beats);
    if (beats !== this.#beats || answer === Cut.NotNow) {
      [this.#beats, this.#heardAt] = [beats, time];
      this.#disconnect();
    } else if (time > this.#heardAt + silenceMs) this.#detach ??= this.#interrupt();
  }

  #interrupt(): (() => void) | undefined {
    return tryAttachToThread(Atomics.load(this.#words, Word.ThreadId), {
      attached: (send) => {
        send('Runtime.evaluate', { expression: `globalThis[Symbol.for('${WIND_DOWN_KEY}')]()`, silent: true });
        this.#sendCut = () => send('Runtime.terminateExecution');
        this.#awaitsAnswer = true;
      },
      // The evaluation can fail, as it does at the end of the stack.
      answered: () => (this.#awaitsAnswer = false),
      failed: () => (this.#isOutOfReach = true),
    });
  }

  #disconnect(): void {
    this.#detach?.();
    this.#detach = this.#sendCut = undefined;
    this.#awaitsAnswer = false;
  }
}
