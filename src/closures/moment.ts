// None of the application's code runs while a snapshot is taken. So within that moment, each thing need be read only once.
import { callSites } from '../base/stacks.ts';
import { readClosure, type ClosureSnapshot } from '../inspect/internals.ts';
import { inspectorRefusal, releaseSoon } from '../inspect/session.ts';

/** Holds one of the application's values, and must not keep it alive. */
export interface Forgetful {
  forget(): void;
}

let depth = 0;
let count = 0;
let running: number[] | undefined;
let forgetful: Forgetful[] = [];
let last: { fn: object; snapshot: ClosureSnapshot | undefined } | undefined;

export const currentMoment = (): number => count;

/** Where, each in its own script, the functions that are running now stand. Gives `undefined` if that cannot be told. */
export function runningPositions(): number[] | undefined {
  return (running ??= callSites(Infinity, runningPositions)?.map((frame) => frame.getPosition()));
}

export function forgetAfterMoment(holder: Forgetful): void {
  forgetful.push(holder);
}

export function inOneMoment<T>(work: () => T): T {
  depth++;
  try {
    return work();
  } finally {
    if (--depth === 0) {
      count++;
      for (const holder of forgetful) holder.forget();
      forgetful = [];
      last = running = undefined;
      releaseSoon();
    }
  }
}

/** Gives `undefined` for a native or bound function, and where there is no inspector. */
export function snapshotOf(fn: object): ClosureSnapshot | undefined {
  if (last?.fn === fn) return last.snapshot;
  const snapshot = inspectorRefusal() ? undefined : readClosure(fn);
  if (depth > 0) last = { fn, snapshot };
  return snapshot;
}
