// None of the application's code runs while a snapshot is taken. So within that moment, each thing need be read only once.
import { readClosure, type ClosureSnapshot } from '../inspect/internals.ts';
import { inspectorRefusal, releaseSoon } from '../inspect/session.ts';

/** Holds one of the application's values, and must not keep it alive. */
export interface Forgetful {
  forget(): void;
}

let depth = 0;
let count = 0;
let turns = 0;
let isInTurn = false;
let forgetful: Forgetful[] = [];
let last: { fn: object; snapshot: ClosureSnapshot | undefined } | undefined;

export const currentMoment = (): number => count;

/** Changes only when the stack has emptied, and so every synchronous function that was running has returned. */
export const currentTurn = (): number => turns;

function endTurn(): void {
  turns++;
  isInTurn = false;
}

export function forgetAfterMoment(holder: Forgetful): void {
  forgetful.push(holder);
}

export function inOneMoment<T>(work: () => T): T {
  depth++;
  if (!isInTurn) void Promise.resolve().then(endTurn);
  isInTurn = true;
  try {
    return work();
  } finally {
    if (--depth === 0) {
      count++;
      for (const holder of forgetful) holder.forget();
      forgetful = [];
      last = undefined;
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
