// The application's Piscina or Tinypool, and what it takes to leave that pool in working order.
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
  /** Takes it out of the queue, where that is safe. */
  dequeue(): void;
  /** Ends the thread that it runs on. */
  terminate(): void;
}

/** Both pools say "No task queue available…" or "Task queue is at limit", and give neither error a code. */
export const isRefusal = (error: unknown): boolean => /\btask queue\b/i.test(String(Object(error).message));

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
    const controller = new AbortController();
    // Moving a buffer empties it, which is the only sign that the task has left the queue.
    const marker = new ArrayBuffer(1);
    const options = { filename, name: 'default', transferList: [port, marker], signal: controller.signal };
    return {
      result: this.#pool.run(data as never, options as never),
      hasThread: () => marker.byteLength === 0,
      dequeue: () => {
        if (!this.#setsTasksAside) controller.abort();
      },
      terminate: () => this.#terminate(controller),
    };
  }

  /** Once a thread has gone, only a new task makes the pool start another. So it is offered one, which never runs. */
  replaceLostThread(filename: string): void {
    if (!this.#pool.queueSize) return;
    const controller = new AbortController();
    this.#withOption('maxQueue', Infinity, () => {
      this.#pool.run({} as never, { filename, signal: controller.signal } as never).catch(() => undefined);
    });
    controller.abort();
  }

  get #threads(): NonNullable<PoolMembers['threads']> {
    return this.#pool.threads ?? [];
  }

  /**
   * Where tasks share threads, one with a signal may be set aside until a thread is empty. Tinypool and Piscina 4 throw
   * an uncaught error if it is aborted there.
   */
  get #setsTasksAside(): boolean {
    return (this.#pool.options.concurrentTasksPerWorker ?? 1) > 1;
  }

  #terminate(controller: AbortController): void {
    const dropped = this.watchThreads();
    const count = this.#threads.length;
    const { minThreads = 0, maxQueue } = this.#pool.options;
    // Early releases of Piscina 5 leave tasks with a signal out of `queueSize`, so the last thread is replaced anyway.
    const needsReplacing = Boolean(this.#pool.queueSize) || (count === 1 && maxQueue !== 0);
    this.#withOption('minThreads', Math.max(minThreads, needsReplacing ? count : 0), () => controller.abort());
    // Tinypool first waits for its `teardown` to run on the thread, which a block that never yields does not allow.
    for (const thread of dropped()) thread.terminate().catch(() => undefined);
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
