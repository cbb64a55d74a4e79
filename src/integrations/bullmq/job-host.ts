import type { Job } from 'bullmq';
import { show } from '../../base/checks.ts';

/** Their arguments and results are plain data, and they leave it to BullMQ's worker to finish the job. */
const FORWARDED = [
  'updateProgress',
  'log',
  'clearLogs',
  'updateData',
  'getState',
  'extendLock',
  'moveToDelayed',
  'moveToWait',
  'moveToWaitingChildren',
  'getChildrenValues',
  'getFailedChildrenValues',
  'getIgnoredChildrenFailures',
  'getDependencies',
  'getDependenciesCount',
  'removeUnprocessedChildren',
  'removeDeduplicationKey',
];
/** Often called without `await`, so that a failure may have nobody left to hear of it. */
const REPORTS = ['updateProgress', 'log'];
/** These hold the connection. */
const INNER_FIELDS = ['queue', 'backend', 'scripts'];

/** What a worker needs to build its copy of a job. */
export interface JobOutline {
  fields: Record<string, unknown>;
  forwarded: string[];
  refusedMethods: string[];
  refusedFields: string[];
}

/** Reads the members from the job itself, since they differ between BullMQ's versions. */
export function outlineOf(job: Job): JobOutline {
  const fields: Record<string, unknown> = {};
  const methods = new Set<string>();
  const refusedFields = INNER_FIELDS.filter((name) => name in job);
  for (let link: object | null = job; link && Object.getPrototypeOf(link); link = Object.getPrototypeOf(link)) {
    for (const name of Object.getOwnPropertyNames(link)) {
      if (name === 'constructor' || name === 'toJSON' || refusedFields.includes(name)) continue;
      const value: unknown = Reflect.get(job, name);
      if (typeof value === 'function') methods.add(name);
      else fields[name] = value;
    }
  }
  const forwarded = FORWARDED.filter((name) => methods.has(name));
  return { fields, forwarded, refusedMethods: [...methods].filter((name) => !forwarded.includes(name)), refusedFields };
}

/** Calls the real job's methods for its copy in a worker. */
export class JobHost {
  readonly #job: Job;
  readonly #pending = new Set<Promise<unknown>>();
  #hasWarned = false;

  constructor(job: Job) {
    this.#job = job;
  }

  readonly call = async (method: string, args: unknown[]): Promise<unknown> => {
    const answer = (async () => Reflect.apply(Reflect.get(this.#job, method), this.#job, args) as unknown)();
    this.#pending.add(answer);
    try {
      return await answer;
    } catch (error) {
      if (REPORTS.includes(method)) this.#warn(method, error);
      throw error;
    } finally {
      this.#pending.delete(answer);
    }
  };

  /** What the processor did not await must reach Redis before BullMQ finishes the job, and perhaps removes it. */
  async drain(): Promise<void> {
    await Promise.allSettled(this.#pending);
  }

  #warn(method: string, error: unknown): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    const reason = error instanceof Error ? error.message : error;
    process.emitWarning(`${method}() failed for job ${show(this.#job.id)}: ${JSON.stringify(String(reason))}`, {
      code: 'HARDSTOP_JOB_REPORT',
    });
  }
}
