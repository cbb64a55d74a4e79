import { chores, type Alarm } from '../../base/alarms.ts';

/** BullMQ's reason is a string, and a job that fails with one is stored with no `failedReason`. */
function asError(reason: unknown): Error {
  if (reason instanceof Error) return reason;
  return Object.assign(new Error(String(reason), { cause: reason }), { name: 'AbortError', code: 'ABORT_ERR' });
}

/** Turns BullMQ's cancellation, and the `signal` option, into the one signal that stops a job's worker. */
export class Cancellation {
  readonly #controller = new AbortController();
  readonly #listeners: ((reason: unknown) => void)[] = [];
  readonly #undo: (() => void)[] = [];
  #alarm: Alarm | undefined;

  /** A processor that listens has `noticeMs` to answer a cancellation in its own way. */
  constructor(cancelled: AbortSignal | undefined, aborted: AbortSignal | undefined, noticeMs: number) {
    const stop = (reason: unknown): void => this.#controller.abort(asError(reason));
    const tell = (reason: unknown): void => {
      for (const listener of this.#listeners) listener(reason);
    };
    this.#follow(aborted, (reason) => {
      tell(reason);
      stop(reason);
    });
    this.#follow(cancelled, (reason) => {
      if (this.#listeners.length === 0) return stop(reason);
      tell(reason);
      this.#alarm = chores.after(noticeMs, () => stop(reason));
    });
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Called by a processor that takes a signal, as it starts. Resolves with the reason. */
  listen(): Promise<unknown> {
    return new Promise((resolve) => this.#listeners.push(resolve));
  }

  /** The processor has answered in time. Copying its answer may take longer, as a worker's first BullMQ error does. */
  answered(): void {
    chores.cancel(this.#alarm);
  }

  close(): void {
    chores.cancel(this.#alarm);
    for (const undo of this.#undo) undo();
  }

  #follow(signal: AbortSignal | undefined, react: (reason: unknown) => void): void {
    if (!signal) return;
    if (signal.aborted) return react(signal.reason);
    const listener = (): void => react(signal.reason);
    signal.addEventListener('abort', listener);
    this.#undo.push(() => signal.removeEventListener('abort', listener));
  }
}
