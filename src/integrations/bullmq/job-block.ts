import type { Deadline } from '../../index.ts';
import type { JobOutline } from './job-host.ts';

export interface BlockParts {
  processor: (job: never, token?: string, signal?: AbortSignal) => unknown;
  outline: JobOutline;
  token: string | undefined;
  call: (method: string, args: unknown[]) => Promise<unknown>;
  /** Given only for a processor that takes a signal. */
  cancellation: { listen(): Promise<unknown>; answered(): Promise<void> } | undefined;
  deadlines: typeof Deadline;
}

/**
 * The block that runs one job. It crosses to the worker as source, so it names only its parts and globals: with any
 * name from this module, each new worker would have to load this entry point, and all of BullMQ with it.
 */
export function jobBlock({
  processor,
  outline,
  token,
  call,
  cancellation,
  deadlines,
}: BlockParts): () => Promise<unknown> {
  /**
   * A loop can report faster than Redis can store, and the backlog would hold up the thread that renews the locks. Past
   * a burst, progress is thinned, since only the latest counts; log lines all count, so they slow the loop instead.
   */
  function pace(): { send: typeof call; flush(): void } {
    const [BURST, PROGRESS_GAP_MS, LINES_A_MS] = [1000, 10, 4];
    const neverChanges = new Int32Array(new SharedArrayBuffer(4));
    let unanswered = 0;
    let progressSentAt = 0;
    let heldProgress: unknown[] | undefined;
    function post(method: string, args: unknown[]): Promise<unknown> {
      if (method === 'updateProgress') [heldProgress, progressSentAt] = [undefined, performance.now()];
      unanswered++;
      return call(method, args).finally(() => {
        unanswered--;
        flush();
      });
    }
    function flush(): void {
      // The calling thread warns of a failure.
      if (heldProgress) post('updateProgress', heldProgress).catch(() => undefined);
    }
    function send(method: string, args: unknown[]): Promise<unknown> {
      if (unanswered < BURST) return post(method, args);
      if (method === 'updateProgress' && performance.now() - progressSentAt < PROGRESS_GAP_MS) {
        heldProgress = args;
        return Promise.resolve();
      }
      if (method !== 'updateProgress' && unanswered % LINES_A_MS === 0) Atomics.wait(neverChanges, 0, 0, 1);
      return post(method, args);
    }
    return { send, flush };
  }

  function copyJob(send: typeof call): object {
    const job = { ...outline.fields };
    const define = (name: string, value: unknown): object =>
      Object.defineProperty(job, name, { value, writable: true, configurable: true });
    const refuse = (what: string): never => {
      throw new TypeError(
        `job.${what} is not available in a timedProcessor, whose job is a copy. Use it in a processor that wraps the timed one. The copy's methods are: ${outline.forwarded.join(', ')}`,
      );
    };
    for (const name of outline.refusedMethods) define(name, () => refuse(`${name}()`));
    for (const name of outline.refusedFields) Object.defineProperty(job, name, { get: () => refuse(name) });
    for (const name of outline.forwarded) {
      define(name, (...args: unknown[]) => {
        if (name === 'updateData') job['data'] = args[0];
        if (name === 'updateProgress') job['progress'] = args[0];
        return send(name, args);
      });
    }
    return job;
  }

  function copySignal(): AbortSignal | undefined {
    if (!cancellation) return undefined;
    const controller = new AbortController();
    const expiry = deadlines.current!.signal;
    void cancellation.listen().then((reason) => controller.abort(reason));
    if (expiry.aborted) return expiry;
    expiry.addEventListener('abort', () => controller.abort(expiry.reason));
    return controller.signal;
  }

  return async () => {
    const { send, flush } = pace();
    const signal = copySignal();
    try {
      return await processor(copyJob(send) as never, token, signal);
    } finally {
      flush();
      if (signal?.aborted) void cancellation!.answered();
    }
  };
}
