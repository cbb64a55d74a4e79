export type Phase = 'waiting' | 'running';

export interface TimeoutDetails {
  allowed?: number;
  elapsed?: number;
  strategy?: string;
  phase?: Phase;
  blockStack?: string | undefined;
  cause?: unknown;
}

/** The time ran out. Durations are in seconds. */
export class TimeoutError extends Error {
  readonly code: string = 'ERR_TIMEOUT';
  /** The limit that was passed. */
  readonly allowed: number;
  /** The time counted against that limit. */
  readonly elapsed: number;
  /** What enforced the limit: a strategy's name, `'deadline'` or `'unsafe'`. */
  readonly strategy: string;
  /** `'waiting'` if the block never started. */
  readonly phase: Phase;
  /** Where the block was at the limit. Needs `trace: true`. */
  readonly blockStack: string | undefined;

  constructor(message = 'execution expired', details: TimeoutDetails = {}) {
    super(message, details);
    this.allowed = details.allowed ?? 0;
    this.elapsed = details.elapsed ?? 0;
    this.strategy = details.strategy ?? 'deadline';
    this.phase = details.phase ?? 'running';
    this.blockStack = details.blockStack;
  }
}

/** Too little time was left to start a function that has a `budget({ runsFor })`. */
export class OutOfTimeError extends TimeoutError {
  override readonly code: string = 'ERR_OUT_OF_TIME';
  readonly needed: number;
  readonly remaining: number;

  constructor(message = 'out of time', details: TimeoutDetails & { needed?: number; remaining?: number } = {}) {
    super(message, { phase: 'waiting', ...details });
    this.needed = details.needed ?? 0;
    this.remaining = details.remaining ?? 0;
  }
}

/** A block, its arguments or its result needs something that cannot be copied. */
export class CaptureError extends Error {
  readonly code = 'ERR_CAPTURE';
  /** The way to the value at fault, such as `crunch → settings.db`. */
  readonly path: string;

  constructor(message?: string, details: { path?: string; cause?: unknown } = {}) {
    super(message, details);
    this.path = details.path ?? '';
  }
}

export type WorkerErrorCode =
  'ERR_WORKER_EXIT' | 'ERR_WORKER_OUT_OF_MEMORY' | 'ERR_WORKER_START' | 'ERR_POOL_FULL' | 'ERR_POOL_CLOSED';

export interface WorkerDetails {
  code?: WorkerErrorCode;
  exitCode?: number | undefined;
  signal?: string | undefined;
  cause?: unknown;
}

/** The worker died or could not start, or its pool took no more calls. */
export class WorkerError extends Error {
  readonly code: WorkerErrorCode;
  readonly exitCode: number | undefined;
  readonly signal: string | undefined;

  constructor(message?: string, details: WorkerDetails = {}) {
    super(message, details);
    this.code = details.code ?? 'ERR_WORKER_EXIT';
    this.exitCode = details.exitCode;
    this.signal = details.signal;
  }
}

// Spelled out, because a minifier renames classes.
for (const [name, type] of Object.entries({ TimeoutError, OutOfTimeError, CaptureError, WorkerError })) {
  Object.defineProperty(type, 'name', { value: name });
  Object.defineProperty(type.prototype, 'name', { value: name, writable: true, configurable: true });
}

export type ErrorClass = new (message: string) => Error;

export interface ExpiryOptions {
  /** The class to fail with. It is built with the message, and the `TimeoutError` becomes its `cause`. */
  error?: ErrorClass | undefined;
  /** Replaces "execution expired after 5 s". */
  message?: string | undefined;
  /** A label for events and messages. */
  name?: string | undefined;
}

export function formatSeconds(seconds: number): string {
  return `${Number(seconds.toFixed(4))} s`;
}

export function timeoutError({ message, name }: ExpiryOptions, details: TimeoutDetails): TimeoutError {
  const label = name === undefined ? '' : `${name}: `;
  return new TimeoutError(message ?? `${label}execution expired after ${formatSeconds(details.allowed ?? 0)}`, details);
}

/** Applies the `error` option. */
export function asChosenError(cause: TimeoutError, { error: Chosen }: ExpiryOptions): Error {
  if (!Chosen) return cause;
  return Object.defineProperty(new Chosen(cause.message), 'cause', {
    value: cause,
    writable: true,
    configurable: true,
  });
}

/** Copying may also fail in ways that nobody foresaw, such as a string too long to make. */
export function asCaptureError(cause: unknown, what: string, path: string): CaptureError {
  return cause instanceof CaptureError ? cause : new CaptureError(`${what}: ${String(cause)}`, { path, cause });
}
