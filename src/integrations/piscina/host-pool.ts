// The application's Piscina or Tinypool, and what it takes to leave that pool in working order.
import { EventEmitter } from 'node:events';
import { keepTerminating } from '../../base/terminate.ts';
import type { LenderTask } from '../../runner/pool/borrowed.ts';

/** `options` is the object that the pool itself reads. A wrapper around a pool may lack the optional members. */
interface PoolMembers {
  run(task: never, options?: never): Promise<unknown>;
  readonly options: { minThreads?: number; maxQueue?: number; concurrentTasksPerWorker?: number };
  readonly threads?: { terminate(): Promise<unknown> }[];
  readonly queueSize?: number;
}

/** A task that has been handed to the pool, which may yet refuse it. */
export interface Submission {
  readonly result: Promise<unknown>;
  /** False while it is in the pool's queue. */
  hasThread(): boolean;
  /** Takes it out of the queue, or else leaves it there with nothing to do. */
  dequeue(): void;
  /** Ends the thread that it runs on. */
  terminate(): Promise<unknown>;
}

/** Both pools say "No task queue available…" or "Task queue is at limit", and give neither error a code. */
export const isRefusal = (error: unknown): boolean => /\btask queue\b/i.test(String(Object(error).message));

/** Both pools take an emitter as a signal. What the listener of an `AbortSignal` throws would end the process. */
function abort(signal: EventEmitter): void {
  try {
    signal.emit('abort');
  } catch {
    // Some task queues throw when asked to remove a task that they do not hold. By then it has been rejected.
  }
}

/**
 * When either pool loses a thread, it starts only as many as `minThreads` asks for, and does not look at its queue. So
 * the tasks that waited for a thread which a block has cost it would wait for ever.
 */
export class HostPool {
  readonly #pool: PoolMembers;

  constructor(pool: PoolMembers) {
    this.#pool = pool;
  }

  get hasQueueLimit(): boolean {
    return Number.isFinite(this.#pool.options.maxQueue);
  }

  /** Returns a function that gives those of the present threads which the pool has dropped since. */
  watchThreads(): () => NonNullable<PoolMembers['threads']> {
    const before = [...this.#threads];
    return () => before.filter((thread) => !this.#threads.includes(thread));
  }

  submit({ filename, data, port }: LenderTask): Submission {
    const signal = new EventEmitter();
    // Moving a buffer empties it, which is the only sign that the task has left the queue.
    const marker = new ArrayBuffer(1);
    const task: Record<string, unknown> = { ...data };
    const transferList = [port, marker];
    // A task that stays in the pool unwanted must do nothing: early releases of Piscina 5 run even those they refuse.
    const makeEmpty = (): void => {
      for (const key of Object.keys(task)) Reflect.deleteProperty(task, key);
      transferList.length = 0;
    };
    const result = this.#pool.run(task as never, { filename, name: 'default', transferList, signal } as never);
    result.catch(makeEmpty);
    return {
      result,
      hasThread: () => marker.byteLength === 0,
      dequeue: () => {
        makeEmpty();
        if (this.#canAbortQueuedTasks) abort(signal);
      },
      terminate: () => this.#terminate(signal),
    };
  }

  /** Once a thread has gone, only a new task makes the pool start another. So it is offered one, which never runs. */
  replaceLostThread(filename: string): void {
    if (!this.#pool.queueSize) return;
    const signal = new EventEmitter();
    this.#withOption('maxQueue', Infinity, () => {
      this.#pool.run({} as never, { filename, name: 'default', signal } as never).catch(() => undefined);
    });
    abort(signal);
  }

  get #threads(): NonNullable<PoolMembers['threads']> {
    return this.#pool.threads ?? [];
  }

  /**
   * A task with a signal may wait in a second queue, from which older pools cannot remove it. Tinypool and Piscina 4 use
   * that queue where tasks share threads. Early releases of Piscina 5 always do, and stall on an aborted task.
   */
  get #canAbortQueuedTasks(): boolean {
    const { options } = this.#pool;
    const isPiscina5 = 'atomics' in options;
    return isPiscina5 ? 'stricterFIFO' in options : (options.concurrentTasksPerWorker ?? 1) === 1;
  }

  #terminate(signal: EventEmitter): Promise<unknown> {
    const dropped = this.watchThreads();
    const count = this.#threads.length;
    const { minThreads = 0, maxQueue } = this.#pool.options;
    // Early releases of Piscina 5 leave tasks with a signal out of `queueSize`, so the last thread is replaced anyway.
    const needsReplacing = Boolean(this.#pool.queueSize) || (count === 1 && maxQueue !== 0);
    this.#withOption('minThreads', Math.max(minThreads, needsReplacing ? count : 0), () => abort(signal));
    // Tinypool first waits for its `teardown` to run on the thread, which a block that never yields does not allow.
    return Promise.all(dropped().map((thread) => keepTerminating(() => thread.terminate())));
  }

  /** `action` is synchronous, so the application's own tasks never meet the changed value. */
  #withOption(name: 'minThreads' | 'maxQueue', value: number, action: () => void): void {
    const { options } = this.#pool;
    const own = options[name];
    if (own === undefined) return action();
    Reflect.set(options, name, value);
    try {
      action();
    } finally {
      Reflect.set(options, name, own);
    }
  }
}
