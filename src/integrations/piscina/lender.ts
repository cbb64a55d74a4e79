// Borrows threads from a pool that may be full. A call is refused only if the application's own tasks have filled it.
import { now, wakeAfter } from '../../base/time.ts';
import type { Lender, LenderTask, Loan } from '../../runner/pool/borrowed.ts';
import { isRefusal, type HostPool, type Submission } from './host-pool.ts';

/** Neither pool has an event for every way in which a thread comes free, so a full one is asked again. */
const RETRY_MS = 5;
/** How long calls go on waiting for a thread that a loan has ended, or has handed over while they waited. */
const PATIENCE_MS = 30_000;

/**
 *     asking ⇄ refused
 *        └→ returning | terminated
 *
 * An `asking` loan is in the pool, queued or running. Any state may become `ended`.
 */
interface LoanRecord {
  state: 'asking' | 'refused' | 'returning' | 'terminated' | 'ended';
  submission?: Submission;
  /** Tinypool may recycle a thread that it gets back. */
  droppedSinceReturn?: () => unknown[];
}

export class PoolLender implements Lender {
  readonly name = 'piscina';
  readonly maxThreads: number;
  readonly hasQueueLimit: boolean;
  readonly #pool: HostPool;
  readonly #inPool = new Set<LoanRecord>();
  readonly #returns = new Set<Promise<unknown>>();
  #retrying = 0;
  #patientUntil = 0;

  constructor(pool: HostPool, maxThreads: number) {
    this.#pool = pool;
    this.maxThreads = maxThreads;
    this.hasQueueLimit = pool.hasQueueLimit;
  }

  lend(task: LenderTask): Loan {
    const loan: LoanRecord = { state: 'asking' };
    const ended = this.#runWhenAccepted(loan, task).finally(() => (loan.state = 'ended'));
    return { ended, giveBack: () => this.#giveBack(loan, ended), terminate: () => this.#terminate(loan) };
  }

  whenReturned(): Promise<unknown> {
    return Promise.all(this.#returns);
  }

  /** Whether the room that the pool lacks is taken by other loans, or is owed by one that has ended. */
  get #isFullOfLoans(): boolean {
    return this.#inPool.size > 0 || now() < this.#patientUntil;
  }

  async #runWhenAccepted(loan: LoanRecord, task: LenderTask): Promise<void> {
    do {
      try {
        return await this.#run(loan, task);
      } catch (error) {
        if (loan.state !== 'refused' || !this.#isFullOfLoans) throw error;
      }
      this.#retrying++;
      await new Promise<void>((resolve) => wakeAfter(RETRY_MS, resolve));
      this.#retrying--;
    } while (loan.state === 'refused');
  }

  async #run(loan: LoanRecord, task: LenderTask): Promise<void> {
    const submission = (loan.submission = this.#pool.submit(task));
    loan.state = 'asking';
    this.#inPool.add(loan);
    try {
      await submission.result;
      const isOwedThread = this.#retrying > 0 || Boolean(loan.droppedSinceReturn?.().length);
      this.#patientUntil = isOwedThread ? now() + PATIENCE_MS : 0;
    } catch (error) {
      if (submission.hasThread()) {
        this.#patientUntil = now() + PATIENCE_MS;
        this.#pool.replaceLostThread(task.filename);
      } else if (loan.state === 'asking' && isRefusal(error)) loan.state = 'refused';
      throw error;
    } finally {
      this.#inPool.delete(loan);
    }
  }

  #giveBack(loan: LoanRecord, ended: Promise<void>): void {
    const { state, submission } = loan;
    loan.state = 'returning';
    if (state !== 'asking' || !submission) return;
    // Left in the queue, it would take the place of one of the application's tasks.
    if (!submission.hasThread()) return submission.dequeue();
    loan.droppedSinceReturn = this.#pool.watchThreads();
    const returned: Promise<unknown> = ended.catch(() => undefined).finally(() => this.#returns.delete(returned));
    this.#returns.add(returned);
  }

  #terminate(loan: LoanRecord): Promise<unknown> {
    const { state, submission } = loan;
    loan.state = 'terminated';
    if (state === 'asking' && submission) {
      if (submission.hasThread()) return submission.terminate();
      submission.dequeue();
    }
    return Promise.resolve();
  }
}
