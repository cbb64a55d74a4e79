import type { Phase } from '../base/errors.ts';
import type { Countdown } from '../deadline/countdown.ts';
import type { Payload } from './payload.ts';
import type { Reader } from './reader.ts';

declare const brand: unique symbol;

/** A way to run blocks: a pool, a composer or an adapter. */
export interface Strategy {
  readonly name: string;
  readonly [brand]: true;
}

export type StrategyChoice = 'thread' | 'process' | 'cooperative' | Strategy;

/** @internal One call, as an engine sees it. */
export interface CallPlan {
  readonly payload: Payload;
  /** For the block's own running time. */
  readonly limitMs: number;
  /** A moment against which everything counts. */
  readonly deadline: Countdown | undefined;
  readonly graceMs: number;
  readonly waitMs: number;
  readonly trace: boolean;
  readonly autoCheck: boolean;
  /** Set if the block is a generator. */
  readonly reader: Reader | undefined;
  /** The caller is blocked, so its event loop does not turn. */
  readonly blocking: boolean;
  readonly name: string | undefined;
}

/** @internal */
export interface Expiry {
  by: 'limit' | 'deadline' | 'wait';
  phase: Phase;
  /** The limit or the wait that was passed, which a composer may have shortened. */
  allowedMs: number;
  /** The block ended by itself, after its limit. */
  unwound: boolean;
  blockStack?: string | undefined;
}

/** @internal `'thrown'` is the block's own error; `'failed'` is ours. */
export type Ending = { ranMs: number } & (
  { kind: 'value' | 'thrown' | 'failed' | 'aborted'; value: unknown } | { kind: 'expired'; value: Expiry }
);

/** @internal */
export interface Attempt {
  /** When the block began to run, on the real clock. */
  readonly startedAt: number | undefined;
  /** Stops the block. No ending follows. */
  stop(reason?: unknown): void;
}

/** @internal */
export interface Engine {
  readonly name: string;
  /** Whether it can end a call while the caller is blocked. */
  readonly canBlock: boolean;
  /** Whether blocks run on the calling thread. */
  readonly runsHere: boolean;
  /** Calls `end` once, perhaps before returning, unless the attempt is stopped. Throws if the call is refused. */
  start(plan: CallPlan, end: (ending: Ending) => void): Attempt;
}

/** @internal */
export const ENGINE = Symbol('engine');

/** @internal */
export function asStrategy<T extends object>(engine: Engine, members: T): T & Strategy {
  return Object.defineProperties(members, {
    name: { value: engine.name, enumerable: true },
    [ENGINE]: { value: engine },
  }) as T & Strategy;
}
