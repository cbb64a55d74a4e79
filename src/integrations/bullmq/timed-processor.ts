import { UnrecoverableError, type Job } from 'bullmq';
import {
  checkBoolean,
  checkFunction,
  checkOptions,
  isObject,
  numberRule,
  rule,
  type Check,
} from '../../base/checks.ts';
import {
  Deadline,
  remote,
  timeLimited,
  TimeoutError,
  tryTimeout,
  withDeadline,
  type Limit,
  type Outcome,
  type TimeoutOptions,
} from '../../index.ts';
import { Cancellation } from './cancellation.ts';
import { jobBlock, type BlockParts } from './job-block.ts';
import { JobHost, outlineOf } from './job-host.ts';
import { readStoredDeadline } from './stored-deadline.ts';

export interface TimedProcessorOptions extends TimeoutOptions {
  /** With `false`, a job that passes its limit fails for good, whatever its `attempts`. Default: true. */
  retry?: boolean | undefined;
}

/** The least time that a processor which takes a signal gets to answer a cancellation. */
const LEAST_NOTICE_SECONDS = 1;

const leftToTimeout: Check = () => undefined;
const rules: Record<keyof TimedProcessorOptions, Check> = {
  retry: checkBoolean,
  strategy: leftToTimeout,
  grace: leftToTimeout,
  trace: leftToTimeout,
  autoCheck: leftToTimeout,
  error: leftToTimeout,
  message: leftToTimeout,
  name: leftToTimeout,
  signal: leftToTimeout,
  waitTimeout: leftToTimeout,
};

const SECONDS = 'a number of seconds, 0 or more (such as 5 or 0.25)';
const checkLimit = numberRule(`${SECONDS}, a Deadline, or a function of the job`, (value) => value >= 0);
const checkJobLimit = numberRule(`${SECONDS}, or a Deadline`, (value) => value >= 0);
const checkJob = rule(
  'a BullMQ job: pass what timedProcessor() returns to new Worker()',
  (value) => isObject(value) && isObject(Reflect.get(value, 'opts')),
);

/** Without that class a late job could not be failed for good, and the lack would show only at the first such job. */
function checkBullmqVersion(): void {
  if (typeof UnrecoverableError === 'function') return;
  throw new TypeError(
    'timedProcessor needs a newer BullMQ: the installed one has no UnrecoverableError; upgrade bullmq to 2 or later',
  );
}

/**
 * Makes a BullMQ processor that runs each job in a worker, and terminates it at `limit` seconds or at the deadline that
 * `addWithDeadline` stored. An expiry fails the job. `processor` gets a copy of the job, whose methods for progress,
 * logs, data, delays and children reach the real one; the other methods throw.
 */
export function timedProcessor<Data = unknown, Result = unknown, Name extends string = string>(
  limit: Limit | ((job: Job<Data, Result, Name>) => Limit),
  processor: (job: Job<Data, Result, Name>, token?: string, signal?: AbortSignal) => Result | PromiseLike<Result>,
  options?: TimedProcessorOptions,
): (job: Job<Data, Result, Name>, token?: string, signal?: AbortSignal) => Promise<Result> {
  checkBullmqVersion();
  if (typeof limit !== 'function' && !(limit instanceof Deadline)) checkLimit(limit, 'limit');
  checkFunction(processor, 'processor');
  checkOptions(options, rules);
  const { retry = true, ...timeoutOptions } = options ?? {};
  // Starts nothing. It has a bad option fail now, and not once for every job in the queue.
  timeLimited(0, processor, timeoutOptions);

  // BullMQ makes a job cancellable only if its processor declares all three parameters.
  return async function timed(job, token, signal) {
    checkJob(job, 'job');
    const dueAt = readStoredDeadline(job.opts);
    const deadline = dueAt && Deadline.at(dueAt);
    const jobLimit = typeof limit === 'function' ? limit(job) : limit;
    if (!(jobLimit instanceof Deadline)) checkJobLimit(jobLimit, 'what limit(job) returns');

    const run = (): Promise<Outcome<unknown>> => runJob(jobLimit, processor, timeoutOptions, job, token, signal);
    const outcome = await (deadline
      ? withDeadline(deadline, run, { message: `execution expired at the job's deadline, ${dueAt.toISOString()}` })
      : run());
    if (outcome.status === 'ok') return outcome.value as Result;
    const { status, error } = outcome;
    const isLate = deadline?.expired && (status === 'timeout' || error instanceof TimeoutError);
    throw isLate || (status === 'timeout' && !retry) ? withoutRetry(error as Error) : error;
  };
}

async function runJob(
  limit: Limit,
  processor: BlockParts['processor'],
  options: TimeoutOptions,
  job: Job,
  token: string | undefined,
  cancelled: AbortSignal | undefined,
): Promise<Outcome<unknown>> {
  const host = new JobHost(job);
  const noticeMs = Math.max(options.grace ?? 0, LEAST_NOTICE_SECONDS) * 1000;
  const cancellation = new Cancellation(cancelled, options.signal, noticeMs);
  try {
    const block = jobBlock({
      processor,
      outline: outlineOf(job),
      token,
      call: remote(host.call),
      cancellation: processor.length >= 3 ? remote(cancellation) : undefined,
      deadlines: Deadline,
    });
    return await tryTimeout(limit, block, { ...options, signal: cancellation.signal });
  } finally {
    cancellation.close();
    await host.drain();
  }
}

/** Keeps the message and the code, so that one test finds every timeout. */
function withoutRetry(cause: Error): Error {
  const error = Object.assign(new UnrecoverableError(cause.message), { code: Reflect.get(cause, 'code') as unknown });
  return Object.defineProperty(error, 'cause', { value: cause, writable: true, configurable: true });
}
