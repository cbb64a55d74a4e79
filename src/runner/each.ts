import { checkFunction, checkOptions } from '../base/checks.ts';
import { holdProcess, releaseProcess } from '../base/time.ts';
import { readLimit, type Limit } from '../deadline/deadline.ts';
import { currentCountdown, runUnder } from '../deadline/scope.ts';
import { Call, type Outcome } from './call.ts';
import { timeoutRules, type TimeoutOptions } from './options.ts';
import { Payload } from './payload.ts';
import { Reader } from './reader.ts';
import { offAbort, onAbort } from './signals.ts';

interface Waiter {
  resolve(result: IteratorResult<unknown>): void;
  reject(error: unknown): void;
  /** Held, so that it does not count as dropped while someone waits. */
  iterator: object;
}

/** One call of `timeoutEach`: `new → running → ended → closed`. An ended one still has values, or its outcome, to give. */
class Iteration {
  #state: 'new' | 'running' | 'ended' | 'closed' = 'new';
  #outcome: Outcome<unknown> | undefined;
  readonly #newCall: (signal: AbortSignal) => Call;
  readonly #signal: AbortSignal | undefined;
  readonly #stopper = new AbortController();
  readonly #reader = new Reader(() => this.#serve());
  readonly #waiters: Waiter[] = [];
  readonly #abort = (): void => this.#stopper.abort(this.#signal!.reason);

  constructor(newCall: (signal: AbortSignal) => Call, signal: AbortSignal | undefined) {
    this.#newCall = newCall;
    this.#signal = signal;
  }

  next(iterator: object): Promise<IteratorResult<unknown>> {
    if (this.#hasValue && this.#waiters.length === 0)
      return Promise.resolve({ done: false, value: this.#reader.take() });
    return new Promise((resolve, reject) => {
      // A block that waits for its reader keeps no process alive.
      if (this.#waiters.push({ resolve, reject, iterator }) === 1) holdProcess();
      if (this.#state === 'new') this.#start(iterator);
      this.#serve();
    });
  }

  close(): void {
    this.#state = 'closed';
    this.#stopper.abort(new DOMException('the reader has left', 'AbortError'));
    this.#serve();
  }

  /** An abort does not wait behind the values that came before it. */
  get #hasValue(): boolean {
    return this.#reader.waiting > 0 && this.#state !== 'closed' && !this.#signal?.aborted;
  }

  #start(iterator: object): void {
    const signal = this.#signal;
    this.#state = 'running';
    if (signal?.aborted) this.#abort();
    else if (signal) onAbort(signal, this.#abort);
    const call = this.#newCall(this.#stopper.signal);
    call.reader = this.#reader;
    dropped.register(iterator, this, this);
    call.start((ending) => {
      // The stack of an error in the outcome may hold the iterator, which would then never be collected.
      dropped.unregister(this);
      if (signal) offAbort(signal, this.#abort);
      this.#outcome = call.conclude(ending);
      if (this.#state === 'running') this.#state = 'ended';
      this.#serve();
    });
  }

  #serve(): void {
    while (this.#waiters.length > 0 && (this.#hasValue || this.#state !== 'running')) {
      const { resolve, reject } = this.#waiters.shift()!;
      if (this.#waiters.length === 0) releaseProcess();
      if (this.#hasValue) resolve({ done: false, value: this.#reader.take() });
      else if (this.#state === 'closed') resolve({ done: true, value: undefined });
      else {
        const outcome = this.#outcome!;
        this.#state = 'closed';
        if (this.#reader.waiting > 0) reject(this.#signal!.reason);
        else if (outcome.status === 'ok') resolve({ done: true, value: outcome.value });
        else reject(outcome.error);
      }
    }
  }
}

/** A reader that is dropped without being closed would hold its worker for good. */
const dropped = new FinalizationRegistry<Iteration>((iteration) => iteration.close());

/**
 * Runs a generator function in a worker, from the first `next()`, and gives what it yields as it is yielded. At the limit, all
 * that was yielded arrives, and then the iteration throws `TimeoutError`. Leaving the loop stops the block.
 *
 * The block runs at most 1,000 values ahead of its reader. A number limit is not charged for that wait, and a `Deadline` is.
 */
export function timeoutEach<T>(
  limit: Limit,
  block: () => Iterator<T, unknown, undefined> | AsyncIterator<T, unknown, undefined>,
  options?: TimeoutOptions,
): AsyncIterableIterator<T> {
  const checked = readLimit(limit);
  checkFunction(block, 'block');
  checkOptions(options, timeoutRules);
  const settings = { ...options };
  const enclosing = currentCountdown();
  const iteration = new Iteration((signal) => {
    const newCall = (): Call => new Call(new Payload(block), checked, { ...settings, signal });
    return enclosing && !currentCountdown() ? runUnder(enclosing, newCall) : newCall();
  }, settings.signal);
  return iteratorFor(iteration) as AsyncIterableIterator<T>;
}

/** It is made apart, so that the iteration does not hold it. */
function iteratorFor(iteration: Iteration): AsyncIterableIterator<unknown> {
  const iterator: AsyncIterableIterator<unknown> = {
    [Symbol.asyncIterator]: () => iterator,
    next: () => iteration.next(iterator),
    return: async (value?: unknown) => (iteration.close(), { done: true, value: await value }),
  };
  return iterator;
}
