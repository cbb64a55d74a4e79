// There are moments at which terminating a thread aborts the whole process: while it loads an ES module synchronously (on Node
// 20), while an interrupt prepares a cut, while it is inside a call to an addon, and while an addon has a job in the thread pool.
// One that is terminated while an inspector session holds it paused never ends. The thread counts these hazards in a shared word,
// and a kill waits for the count to reach zero. The call itself has been rejected by then.
import { Word } from './mailbox.ts';

/**
 * The word is the sum of these. `Brief` is a load, a pause or an interrupt. Calls to an addon cannot be seen, so `Addon` is counted once,
 * from the first one's load until the thread has wound down. A thread's end is also that of the threads that it started, and of
 * their addons' jobs.
 */
export const Hazard = { Addon: 2, Brief: 4, AddonJob: 2 ** 8, InnerThread: 2 ** 24 } as const;
const DOOMED = 1;
const HALT_MS = 1000;

/** `process.exit` would run listeners. */
const { reallyExit } = process as unknown as { reallyExit(code: number): void };

/** The thread asks for a cut if it finds itself held by the block, and stands still until the caller has sent it. */
export const Cut = { None: 0, Wanted: 1, NotNow: 2 } as const;

/** What the caller evaluates in a doomed thread that does not return to its event loop. */
export const WIND_DOWN_KEY = 'hardstop.windDown';

export const mayBeInAddon = (words: Int32Array): boolean => (Atomics.load(words, Word.Guard) & Hazard.Addon) !== 0;

export const hasBriefHazard = (words: Int32Array): boolean =>
  Atomics.load(words, Word.Guard) % Hazard.AddonJob >= Hazard.Brief;

export const hasAddonJobs = (words: Int32Array): boolean => Atomics.load(words, Word.Guard) >= Hazard.AddonJob;

export const hasInnerJobs = (words: Int32Array): boolean => Atomics.load(words, Word.Guard) >= Hazard.InnerThread;

/** What this thread knows of those around it. */
export const nesting = {
  /** Its own words, and those of each thread that it was started from. */
  guards: [] as Int32Array[],
  /** Each dooms one of the threads that it has started. */
  doomInner: new Set<() => void>(),
};

/**
 * The worker's side: a doomed thread that is safe to end goes no further. A termination can be lost, and at exit Node sends only
 * one and then waits for the thread. So after a while it ends itself.
 */
export function haltIfDoomed(words: Int32Array): void {
  if (Atomics.load(words, Word.Guard) !== DOOMED) return;
  Atomics.notify(words, Word.Guard);
  for (;;) if (Atomics.wait(words, Word.Guard, DOOMED, HALT_MS) === 'timed-out') reallyExit.call(process, 1);
}

/** For a thread that is about to be killed. It returns only if there is a hazard, which takes the event loop to wind down. */
export function awaitDoom(words: Int32Array): void {
  while (Atomics.wait(words, Word.Guard, 0, HALT_MS) !== 'not-equal');
  haltIfDoomed(words);
}

/** For a thread whose event loop has emptied, and which so has no job left, whatever was counted. */
export function halt(words: Int32Array): void {
  Atomics.store(words, Word.Guard, DOOMED);
  haltIfDoomed(words);
}

/** Returns false, and counts nothing, if the thread is about to be terminated. */
export function countHazard(words: Int32Array, hazard: number): boolean {
  for (;;) {
    const state = Atomics.load(words, Word.Guard);
    if (state === DOOMED) return false;
    if (Atomics.compareExchange(words, Word.Guard, state, state + hazard) === state) return true;
  }
}

export function enterHazard(words: Int32Array, hazard: number): void {
  if (!countHazard(words, hazard)) haltIfDoomed(words);
}

export function leaveHazard(words: Int32Array, hazard: number): void {
  Atomics.sub(words, Word.Guard, hazard);
  haltIfDoomed(words);
}

/** A thread that is about to be terminated halts, and does not begin `work`. */
export function asBriefHazard(work: () => void): void {
  const [words] = nesting.guards;
  if (words) enterHazard(words, Hazard.Brief);
  try {
    work();
  } finally {
    if (words) leaveHazard(words, Hazard.Brief);
  }
}

/** For a thread that is in no call to an addon, and will make none. */
export function leaveAddons(words: Int32Array): void {
  Atomics.and(words, Word.Guard, ~Hazard.Addon);
}

/**
 * A termination would end only the interrupt, and the interrupted code would go on with whatever that had left half done. So
 * `work` is done whole, or not at all if the thread is about to be terminated.
 */
export function guardInterrupt<T>(work: () => T): T | undefined {
  const [words] = nesting.guards;
  if (words && !countHazard(words, Hazard.Brief)) return undefined;
  try {
    return work();
  } finally {
    if (words) Atomics.sub(words, Word.Guard, Hazard.Brief);
  }
}

/** The caller's side: forbids new hazards. Returns whether the thread can be terminated, waiting up to `ms` for that. */
export function doom(words: Int32Array, ms = 0): boolean {
  const state = Atomics.or(words, Word.Guard, DOOMED) | DOOMED;
  if (state !== DOOMED && ms > 0) Atomics.wait(words, Word.Guard, state, ms);
  return Atomics.load(words, Word.Guard) === DOOMED;
}
