// If every block waits for its reader, those readers may be waiting for queued calls. So those get extra places, one at a time.
import { chores } from '../../base/alarms.ts';
import { WorkerError } from '../../base/errors.ts';
import type { PoolAttempt } from './pool-attempt.ts';
import type { PooledWorker } from './pooled-worker.ts';
import type { Queue } from './queue.ts';

/** Another stream would keep its place too. So there is room for one more only each time that nothing is read for this long. */
const STALL_MS = 200;
const MOST_EXTRA_STREAMS = 8;
/** After this many stalls in a row, the queued streams are refused. */
const MOST_STALLS = 50;

export class ReaderJam {
  readonly #queued: Queue<PoolAttempt>;
  readonly #workers: ReadonlySet<PooledWorker>;
  readonly #maxWorkers: number;
  readonly #balance: () => void;
  #extraStreams = 0;
  #stalls = 0;
  /** How many values each reader had taken at the last look. */
  #progress = '';
  #isWatching = false;

  constructor(queued: Queue<PoolAttempt>, workers: ReadonlySet<PooledWorker>, maxWorkers: number, balance: () => void) {
    this.#queued = queued;
    this.#workers = workers;
    this.#maxWorkers = maxWorkers;
    this.#balance = balance;
  }

  /** The queued call that is to get an extra place now, if any is. */
  pick(): PoolAttempt | undefined {
    const blocks = this.#countJammed();
    if (blocks === 0) return undefined;
    let attempt = this.#queued.first;
    while (attempt?.plan.reader) attempt = attempt.next;
    if (attempt) return attempt;
    // The latest is the likeliest to have been opened by one of those readers.
    if (blocks < this.#maxWorkers + this.#extraStreams) return this.#queued.last;
    if (!this.#isWatching) this.#watch();
    return undefined;
  }

  /** The pool has no call left. */
  reset(): void {
    this.#extraStreams = this.#stalls = 0;
  }

  /** Gives 0 unless every block waits for its reader, and some call is queued. */
  #countJammed(): number {
    if (!this.#queued.first) return 0;
    let count = 0;
    for (const worker of this.#workers) {
      if (worker.state !== 'busy') continue;
      if (!worker.awaitsReader) return 0;
      count++;
    }
    return count;
  }

  /** Returns whether anything has been read since the last look. */
  #look(): boolean {
    const before = this.#progress;
    this.#progress = [...this.#workers].flatMap(({ reader }) => reader?.taken ?? []).join();
    if (this.#progress !== before) this.#stalls = 0;
    return this.#progress !== before;
  }

  #watch(): void {
    this.#isWatching = true;
    this.#look();
    chores.after(STALL_MS, () => {
      this.#isWatching = false;
      const blocks = this.#countJammed();
      if (!this.#look() && blocks > 0) this.#stalled(blocks);
      this.#balance();
    });
  }

  #stalled(blocks: number): void {
    this.#extraStreams = Math.min(this.#extraStreams + 1, MOST_EXTRA_STREAMS);
    if (++this.#stalls < MOST_STALLS) return;
    this.#stalls = 0;
    const problem = `the pool is held by ${blocks} timeoutEach blocks whose loops have taken nothing for ${(MOST_STALLS * STALL_MS) / 1000} s`;
    const message = `${problem}; raise maxWorkers, or read fewer at once`;
    for (let left = this.#queued.size; left > 0; left--)
      this.#queued.first?.fail(new WorkerError(message, { code: 'ERR_POOL_FULL' }));
  }
}
