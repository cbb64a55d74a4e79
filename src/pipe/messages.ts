import type { Tape } from './tape.ts';

/** Times are on the caller's clock. */
export interface Request {
  type: 'request';
  /** The block; or, for a program, the receiver and the arguments. */
  tape: Tape;
  limitMs: number;
  endsAt: number;
  /** The id of the program to call, or one of `Plain`. */
  program: number;
  /** The id of the baseline that a block's tape refers to, or 0. */
  baseline: number;
  /** Any of `Mode`. */
  mode: number;
}

export const Mode = {
  AutoCheck: 1,
  /** The block is a generator, whose values are sent as they come. */
  Each: 2,
  /** If the call is stopped, the worker is asked to cut the block off, and to live on. */
  MayBeCut: 4,
} as const;

/** Words that reach a worker even while its block never yields. Each call starts with them at 0. */
export const Control = {
  /** One of `Due`. */
  Due: 0,
  /** How many yielded values the reader has taken, under `COUNT_MASK`; or `NO_MORE`. */
  Taken: 1,
  /** The worker sets it as it asks for a reminder, and the caller clears it when that is due. */
  AwaitsReminder: 2,
  /** In a process, the number of the call that they are for. */
  Call: 3,
  /** A process sets it as it asks for a receipt, and the caller clears it once it has read all before that. */
  AwaitsReceipt: 4,
} as const;

/** `Perhaps`: the block has opened deadlines of its own, of which the caller knows nothing. */
export const Due = { No: 0, Perhaps: 1, Yes: 2 } as const;

export const COUNT_MASK = 2 ** 31 - 1;
export const NO_MORE = -1;

/** How many values a block may yield that its reader has not taken. */
export const MOST_AHEAD = 1000;

/** What is evaluated, as an interrupt, in a worker that is to cut off the call with this number. */
export const CUT_KEY = 'hardstop.cut';
export const cutExpression = (call: number): string => `globalThis[Symbol.for('${CUT_KEY}')]?.(${call})`;

/** A tape that is sent once to each worker, and kept there: a `timeLimited` program, or a baseline. */
export interface KeptTape {
  readonly id: number;
  readonly tape: Tape;
  /** About how many entries its copy takes the memory of. */
  readonly weight: number;
  /** Gives it for as long as calls may still come for it, and does not keep it alive. */
  readonly ref: { deref(): KeptTape | undefined };
}

let lastKeptId = 0;

export function newKeptTape(tape: Tape, weight = 0, ref?: KeptTape['ref']): KeptTape {
  const kept = { id: ++lastKeptId, tape, weight, ref: ref! };
  kept.ref ??= new WeakRef(kept);
  return kept;
}

export const Plain = { Block: 0, BlockUsingEnvironment: -1 } as const;

export const Status = {
  Value: 0,
  Thrown: 1,
  /** The error is ours, not the block's. */
  Failed: 2,
  /** The block ended after its limit. */
  Late: 3,
  /** The deadline had passed before the block could start. */
  Skipped: 4,
} as const;

/** What the call has left of its worker. After `Stopped`, the caller either ends it or asks it to recover. */
export const Aftermath = { Clean: 0, Leftovers: 1, Dead: 2, Stopped: 3 } as const;

export interface Reply {
  type: 'reply';
  tape: Tape;
  status: number;
  aftermath: number;
  ranMs: number;
}

export interface Environment {
  variables: Record<string, string | undefined>;
  cwd: string;
}

export interface RemoteMessage {
  type: 'remote';
  id: number;
  tape: Tape;
}

export interface LogMessage {
  type: 'log';
  id: number;
  tape: Tape;
  /** Otherwise it comes from a setup, or from what a block has left behind. */
  isOfCall: boolean;
}

/** Values of a package that the other side has, and this side does not, by their locators. */
export type SupplyMessage = { type: 'missing'; wanted: string[] } | { type: 'supply'; tape: Tape };

export interface Output {
  type: 'output';
  stream: 'stdout' | 'stderr';
  data: string | Uint8Array;
}

export type NoteToWorker =
  | { type: 'setup'; tape: Tape | undefined; argv: string[]; reportsHeap: boolean }
  | { type: 'program' | 'baseline'; id: number; tape: Tape }
  /** Get ready for calls that are likely to come: load these, and rebuild the programs and baselines that have been sent. */
  | { type: 'preload'; locators: string[] }
  | { type: 'forget'; id: number }
  | { type: 'environment'; environment: Environment }
  /** The filter of the deadline that the next request is under. */
  | { type: 'checkpoints'; only: readonly string[] | undefined; exclude: readonly string[] | undefined }
  /** The running call's deadline has moved. */
  | { type: 'moved'; endsAt: number }
  /** The last call has been stopped. Drop it, and say whether another can follow. */
  | { type: 'recover' }
  /** Stop the block for good, and let the addons' jobs end. */
  | { type: 'windDown' }
  | { type: 'quit' }
  | SupplyMessage
  | RemoteMessage;

export type NoteFromWorker =
  | { type: 'ready'; heapLimit: number | undefined }
  /** The next tape needs this much of the caller's heap. */
  | { type: 'size'; bytes: number }
  /** Under `autoCheck`, the block has deadlines of its own, and wants to be told when to read the clock again. */
  | { type: 'remind' }
  /** What the last call left behind has ended. */
  | { type: 'drained' }
  | { type: 'recovered'; isClean: boolean }
  /** It failed outside any call. The tape holds the cause. */
  | { type: 'broken'; tape: Tape }
  | Output
  | LogMessage
  | SupplyMessage
  | RemoteMessage;

/** Between processes, these say what threads read from shared memory. Each message carries its sender's clock. */
export type FrameFromChild = (NoteFromWorker | Reply | Progress | { type: 'yield'; tape: Tape }) & { at: number };
export type Progress = { type: 'clock'; ranMs: number; isPaused: boolean } | { type: 'finished' } | { type: 'receipt' };
export type FrameToChild = (NoteToWorker | Request) & { at: number };

/** A supervisor sends these to the host and its workers alike. Workers ignore them: they end when their host does. */
export const SHUTDOWN_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGHUP'] as const;

/** A child process's private file descriptors. Its default channel is left to the block. */
export const ChildFd = { In: 3, Out: 4, Watchdog: 5 } as const;

/** Lines that a child's watchdog reads, each about the call with that number. JSON has no infinity, so a time is a string. */
export type WatchdogOrder = { call: number } & (
  { type: 'trace' | 'cut' } | { type: 'moved'; endsAt: string } | { type: 'control'; index: number; value: number }
);

/** Lines that it writes. */
export type WatchdogReport = { memory: 'low' | 'high' | 'over' } | { stack: string };

/** Evaluated in a busy worker. It may interrupt a regular expression, so it must run no formatter that could use another. */
export const STACK_EXPRESSION = `(() => {
  const { stackTraceLimit, prepareStackTrace } = Error;
  Object.assign(Error, { stackTraceLimit: 40, prepareStackTrace: (_, frames) => frames.slice(2).map((frame) => '    at ' + frame).join('\\n') });
  try { return new Error().stack; } finally { Object.assign(Error, { stackTraceLimit, prepareStackTrace }); }
})()`;
