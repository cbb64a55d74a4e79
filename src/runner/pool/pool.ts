import { chores, type Alarm } from '../../base/alarms.ts';
import { WorkerError } from '../../base/errors.ts';
import { holdProcess, releaseProcess } from '../../base/time.ts';
import { usableCores } from '../../pipe/spinner.ts';
import type { Attempt, Ending, Engine, CallPlan } from '../strategy.ts';
import type { PooledWorker, WorkerOwner, WorkerState } from './pooled-worker.ts';
import type { Isolation, WorkerSettings } from '../channels/channel.ts';
import { closedError, requireNode, startError } from './pool-errors.ts';
import { Queue } from './queue.ts';
import { ReaderJam } from './reader-jam.ts';
import { RecentWork } from './recent-work.ts';
import { Roster, type RosterSettings } from './roster.ts';
import { PoolAttempt, type AttemptOwner } from './pool-attempt.ts';

export interface PoolSettings extends WorkerSettings, RosterSettings {
  maxQueue: number;
  maxCallsPerWorker: number;
  reuseAfterTimeout: boolean;
}

const BRISK_MS = 0.02;
const STALL_MS = 2;

/** Matches calls with workers. */
export class Pool implements Engine, WorkerOwner, AttemptOwner {
  readonly name: string;
  readonly canBlock: boolean;
  readonly runsHere = false;
  readonly isolation: Isolation;
  readonly settings: PoolSettings;
  readonly #roster: Roster;
  readonly #queued = new Queue<PoolAttempt>();
  readonly #admitted = new Queue<PoolAttempt>();
  readonly #jam: ReaderJam;
  readonly #recent = new RecentWork();
  /** Each is asked after every change, until it returns true. */
  #waiters: ((failure?: WorkerError) => boolean)[] = [];
  #closed: Promise<void> | undefined;
  #stallAlarm: Alarm | undefined;
  #answers = 0;
  #briskness = 0;

  constructor(isolation: Isolation, settings: PoolSettings) {
    this.isolation = isolation;
    this.settings = settings;
    this.name = isolation.name;
    this.canBlock = isolation.sharesMemory && !isolation.isBorrowed;
    this.#roster = new Roster(this, settings);
    this.#jam = new ReaderJam(this.#queued, this.#roster.workers, settings.maxWorkers, () => this.balance());
  }

  get stats(): { workers: number; busy: number; queued: number } {
    const { usable, counts } = this.#roster;
    return { workers: usable + counts.draining, busy: this.#taken, queued: this.#queued.size };
  }

  get #taken(): number {
    return this.#roster.counts.busy + this.#admitted.size;
  }

  start(plan: CallPlan, end: (ending: Ending) => void): Attempt {
    if (this.#closed) throw closedError();
    if (this.#roster.workers.size === 0) requireNode();
    const { maxWorkers, maxQueue } = this.settings;
    // The calls ahead of a blocked caller may need its event loop, so it does not wait for them.
    const hasPlace = plan.blocking || this.#taken < maxWorkers;
    if (!hasPlace && this.#queued.size >= maxQueue) {
      throw new WorkerError(`the pool's queue is full (${maxQueue}); raise maxQueue, or make fewer calls at once`, {
        code: 'ERR_POOL_FULL',
      });
    }
    this.#roster.replaceOutdated();
    // A first worker starts while the block is being captured.
    if (this.#roster.usable === 0 && !this.isolation.isBorrowed) this.#roster.startWorker();
    const attempt = new PoolAttempt(this, plan, end);
    this.#recent.add(attempt.snapshot);
    if (hasPlace) {
      this.admit(attempt);
      this.balance();
    } else {
      this.#queued.push(attempt);
      if (this.#admitPastReaders()) this.balance();
    }
    return attempt;
  }

  admit(attempt: PoolAttempt): void {
    attempt.state = 'admitted';
    this.#admitted.push(attempt);
  }

  withdraw(attempt: PoolAttempt): void {
    const hadPlace = attempt.state === 'admitted';
    (hadPlace ? this.#admitted : this.#queued).remove(attempt);
    if (hadPlace) chores.after(0, () => this.balance());
  }

  moved(worker: PooledWorker, from: WorkerState): void {
    this.#roster.moved(worker, from);
    const mayLackWork = worker.state === 'idle' && (from === 'starting' || from === 'recovering');
    if (mayLackWork && this.#admitted.size === 0 && !this.isolation.isBorrowed) this.#recent.preload(worker);
  }

  balance(): void {
    const { maxWorkers } = this.settings;
    const roster = this.#roster;
    for (;;) {
      while (this.#queued.first && this.#taken < maxWorkers) this.admit(this.#queued.remove(this.#queued.first));
      this.#admitPastReaders();
      const worker = roster.idle.at(-1);
      if (!worker || !this.#admitted.first || this.#holdsBack()) break;
      // Until it has been cut off, a stopped block still runs.
      const { busy, recovering } = roster.counts;
      if (recovering > 0 && busy + recovering >= maxWorkers) break;
      worker.take(this.#admitted.remove(this.#admitted.first), busy + 1 < usableCores());
    }
    if (this.#admitted.size > roster.coming + roster.idle.length) this.#startForWaiting();
    if (this.#taken === 0) this.#jam.reset();
    roster.limitDraining();
    if (!this.#closed && !this.isolation.isBorrowed) roster.keepSpares(this.#taken);
    else if (this.#admitted.size === 0) roster.retireUnneeded();
    if (this.#waiters.length > 0) this.#waiters = this.#waiters.filter((isDone) => !isDone());
  }

  #admitPastReaders(): boolean {
    const attempt = this.#admitted.size === 0 ? this.#jam.pick() : undefined;
    if (attempt) this.admit(this.#queued.remove(attempt));
    return attempt !== undefined;
  }

  answered(ranMs: number): void {
    this.#answers++;
    // One slow answer may only mean that the worker was preempted.
    this.#briskness = ranMs < BRISK_MS ? Math.min(this.#briskness + 1, 4) : Math.max(this.#briskness - 2, 0);
  }

  /**
   * For blocks that take microseconds, a worker with no core of its own only slows the others down. So a long queue of them
   * goes to fewer workers, until those stop answering.
   */
  #holdsBack(): boolean {
    const isCrowded = this.#roster.counts.busy >= Math.max(usableCores() - 1, 1) && this.#queued.size > 0;
    if (!isCrowded || this.#briskness === 0 || !this.canBlock) return false;
    if (this.#stallAlarm) return true;
    const answers = this.#answers;
    this.#stallAlarm = chores.after(STALL_MS, () => {
      this.#stallAlarm = undefined;
      if (this.#answers === answers) this.#briskness = 0;
      this.balance();
    });
    return true;
  }

  startFailed(error: WorkerError, isCertain: boolean): void {
    if (!this.#roster.givesUpAfterFailure(isCertain)) return;
    this.#waiters = this.#waiters.filter((isDone) => !isDone(error));
    if (!this.#roster.hasWorking) this.#failWaiting(() => startError(error.cause));
  }

  async warm(): Promise<void> {
    if (this.#closed) throw closedError();
    requireNode();
    this.#roster.replaceOutdated();
    const { maxWorkers } = this.settings;
    const warmed = this.#until(
      (failure) => failure ?? (this.#closed ? closedError() : this.#roster.counts.starting === 0),
    );
    for (let missing = maxWorkers - this.#roster.usable; missing > 0; missing--) this.#roster.startWorker();
    this.balance();
    return warmed;
  }

  close(force = false): Promise<void> {
    this.#closed ??= this.#until(
      () => this.#admitted.size === 0 && this.#roster.workers.size === this.#roster.counts.stuck,
    );
    this.#roster.close();
    while (this.#queued.first) this.#queued.first.fail(closedError());
    if (force) {
      this.#failWaiting(closedError);
      for (const worker of [...this.#roster.workers]) worker.closeByForce();
    }
    this.balance();
    return this.#closed;
  }

  #until(check: (failure?: WorkerError) => boolean | WorkerError): Promise<void> {
    holdProcess();
    return new Promise((resolve, reject) => {
      this.#waiters.push((failure) => {
        const verdict = check(failure);
        if (!verdict) return false;
        releaseProcess();
        if (verdict === true) resolve();
        else reject(verdict);
        return true;
      });
    });
  }

  #failWaiting(error: () => WorkerError): void {
    for (const line of [this.#queued, this.#admitted]) while (line.first) line.first.fail(error());
  }

  #startForWaiting(): void {
    const roster = this.#roster;
    if (roster.makesDo) return;
    while (this.#admitted.size > roster.coming && roster.startWorker());
    if (roster.isClogged && roster.usable === 0) {
      const message = `${roster.counts.stuck} threads are stuck in native calls, so no more are started; use { strategy: 'process' } for such blocks`;
      this.#failWaiting(() => new WorkerError(message, { code: 'ERR_POOL_FULL' }));
    }
  }
}
