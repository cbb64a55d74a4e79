// Timers and handles that a block leaves behind would run during another call, and could stall it or make it fail.
import { callSites } from '../base/stacks.ts';
import { Context, countHolds } from '../base/time.ts';
import type { Channel } from './channel.ts';

interface Timer {
  _destroyed?: boolean;
  unref(): unknown;
}

const later = setTimeout;
const turn = setImmediate;
const loaded = (process as unknown as { moduleLoadList: string[] }).moduleLoadList;

/** In Node 26, `readFile` and `writeFile` are jobs that nothing lists. */
const FS_HIDES_JOBS = parseInt(process.versions.node) > 24;

let own: string[] = [];
let loadsSeen = 0;
let usesThreadPool = false;
let before: string[] = [];
let holdsBefore = 0;
let lastOwnId = 0;
let startedWork: boolean | undefined;
let unreferenced: Timer[] = [];
let unreferencedBefore: Timer[] = [];
let atomicWaits: Set<object> | undefined;

/** Node lists only the timers that keep the process alive, so the others are noted as they are let go. Returns its undo. */
export function watchTimers(): () => void {
  const sample = setTimeout(() => undefined);
  clearTimeout(sample);
  const prototype = Object.getPrototypeOf(sample) as Timer;
  const { unref } = prototype;
  prototype.unref = function (this: Timer) {
    if (!isCalledByNode(prototype.unref)) noteUnreferenced(this);
    return unref.call(this);
  };
  // With `{ ref: false }`, a timer is born unreferenced. That shows only in what its constructor assigns.
  const refed = Object.getOwnPropertySymbols(sample).find(({ description }) => description === 'refed') ?? Symbol();
  function set(this: Timer, value: boolean): void {
    Object.defineProperty(this, refed, { value, writable: true, enumerable: true, configurable: true });
    if (!value && callSites(2, set)?.[1]?.getFileName() === 'node:timers/promises') noteUnreferenced(this);
  }
  Object.defineProperty(prototype, refed, { set, configurable: true });
  return () => {
    prototype.unref = unref;
    Reflect.deleteProperty(prototype, refed);
  };
}

function noteUnreferenced(timer: Timer): void {
  if (unreferenced.push(timer) % 1024 === 0) unreferenced = unreferenced.filter(isPending);
}

/** Nothing lists these waits either. Only a worker whose blocks may be cut off counts them. */
export function watchAtomicWaits(): void {
  if (atomicWaits) return;
  atomicWaits = new Set();
  Atomics.waitAsync = new Proxy(Atomics.waitAsync, {
    apply(...call) {
      const wait = Reflect.apply(...call) as ReturnType<typeof Atomics.waitAsync>;
      if (!wait.async) return wait;
      atomicWaits!.add(wait);
      void wait.value.then(() => atomicWaits!.delete(wait));
      return wait;
    },
  });
}

export const hasAtomicWaits = (): boolean => Boolean(atomicWaits?.size);

/** Node's own timers, such as those that keep the connections of `fetch`, run none of the block's code. */
function isCalledByNode(callee: () => unknown): boolean {
  return callSites(1, callee)?.[0]?.getFileName()?.startsWith('node:internal/deps/') ?? false;
}

const isPending = (timer: Timer): boolean => !timer._destroyed;

export function markResources(): void {
  before = process.getActiveResourcesInfo();
  holdsBefore = countHolds();
  if (unreferenced.length > 0)
    unreferencedBefore = [...unreferencedBefore, ...unreferenced.splice(0)].filter(isPending);
  atomicWaits?.clear();
}

/** Each timer, tick, request and job takes the next of these. */
const takeAsyncId = (): number => new Context().asyncId();

export function markBlockStart(): void {
  lastOwnId = takeAsyncId();
  startedWork = undefined;
}

/** It has returned, or is being cut off. */
export function markBlockEnd(): void {
  startedWork ||= takeAsyncId() > lastOwnId + 1;
}

/** A cut often takes several tries on a busy machine. What the earlier ones start must not count as the block's work. */
export function markingBlockEnd<T>(tryCut: () => T): T {
  markBlockEnd();
  const result = tryCut();
  lastOwnId = takeAsyncId();
  return result;
}

/** Whether the block may have done more than compute. One that has not ended is waiting for something. */
const mayHaveStartedWork = (): boolean => startedWork ?? true;

/** Each type is taken out once for each time that it is in `others`. */
function without(types: string[], others: string[]): string[] {
  const left = [...types];
  for (const type of others) if (left.includes(type)) left.splice(left.indexOf(type), 1);
  return left;
}

/** Whether `setup` or a package keeps something open, such as a connection. */
const hasLastingResources = (): boolean => without(before, own).length > 0;

/**
 * Whether what `setup` or a package keeps may owe the block an answer. A write to a connection or a port leaves no trace, so any
 * of those may. Many packages keep an unreferenced timer, which therefore counts only if the block did more than compute.
 */
export const mayBeOwedAnswer = (): boolean =>
  hasLastingResources() || (mayHaveStartedWork() && unreferencedBefore.some(isPending));

/** What has been opened since the mark, and is still open. `'io'` may be only a request or a handle that is closing. */
export function findLeftovers(): 'none' | 'io' | 'callbacks' {
  if (countHolds() > holdsBefore || unreferenced.some(isPending)) return 'callbacks';
  const open = process.getActiveResourcesInfo();
  if (open.length === before.length && open.every((type, index) => type === before[index])) return 'none';
  const opened = without(open, before);
  if (opened.length === 0) return 'none';
  return opened.includes('Timeout') || opened.includes('Immediate') ? 'callbacks' : 'io';
}

/** Notes what the worker itself keeps open. */
export function markOwnResources(): void {
  own = process.getActiveResourcesInfo();
}

export function noteAddon(): void {
  usesThreadPool = true;
}

/** Jobs of `crypto`, `zlib` and addons are listed nowhere. */
export function mayHideWork(): boolean {
  for (; loadsSeen < loaded.length; loadsSeen++)
    usesThreadPool ||= /^Internal Binding (crypto|zlib)$/.test(loaded[loadsSeen]!);
  return usesThreadPool || (FS_HIDES_JOBS && mayHaveStartedWork());
}

/** Such a job shows only in that it keeps the event loop alive. So the worker lets go of the loop, and sees if it empties. */
export function findHiddenWork(channel: Channel, done: (found: boolean) => void): void {
  // A lasting resource would look the same.
  const canTell = mayHideWork() && !hasLastingResources() && channel.holdLoop(false);
  if (!canTell) return done(false);
  const end = (found: boolean): void => {
    clearTimeout(timer);
    process.off('beforeExit', empty);
    channel.holdLoop(true);
    // Within `beforeExit`, a second look would end the worker.
    turn(done, found);
  };
  const empty = (): void => end(false);
  // The timer may be due before the loop has had its chance to empty. Only a further turn shows that something keeps it alive.
  let hasTurned = false;
  const timer = later(() => {
    if (hasTurned) return end(true);
    turn(() => (hasTurned = true)).unref();
    timer.refresh();
  }, 1).unref();
  process.on('beforeExit', empty);
}
