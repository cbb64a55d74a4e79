import { chores, type Alarm } from '../../base/alarms.ts';
import type { AnyFunction } from '../../base/checks.ts';
import { WorkerError } from '../../base/errors.ts';
import { holdProcess, now, releaseProcess } from '../../base/time.ts';
import { usableCores } from '../../pipe/spinner.ts';
import type { Attempt, Ending, Engine, CallPlan } from '../strategy.ts';
import { Program } from '../payload.ts';
import { PooledWorker, type WorkerOwner, type WorkerState } from './pooled-worker.ts';
import type { Isolation, WorkerSettings } from '../channels/channel.ts';
import { closedError, requireNode, startError } from './pool-errors.ts';
import { Queue } from './queue.ts';
import { RecentWork } from './recent-work.ts';
import { PoolAttempt, type AttemptOwner } from './pool-attempt.ts';

export interface PoolSettings extends WorkerSettings {
  maxWorkers: number;
  spareWorkers: number;
  maxQueue: number;
  maxCallsPerWorker: number;
  idleMs: number;
  reuseAfterTimeout: boolean;
  setup?: AnyFunction | undefined;
}

/** Threads in native calls cannot be ended. Past this many beyond `maxWorkers`, no more are started. */
const MOST_STUCK = 8;
const MOST_UNCERTAIN_FAILURES = 3;
const START_PAUSE_MS = 1000;
/** Starting a worker takes the calling thread a millisecond or two, which the call after an expiry should not pay. */
const SPARE_DELAY_MS = 8;
const BRISK_MS = 0.02;
const STALL_MS = 2;

/** Matches calls with workers, and keeps the right number of workers. */
export class Pool implements Engine, WorkerOwner, AttemptOwner {
  readonly name: string;
  readonly canBlock: boolean;
  readonly runsHere = false;
  readonly isolation: Isolation;
  readonly settings: PoolSettings;
  readonly #setup: Program | undefined;
  readonly #queued = new Queue<PoolAttempt>();
  readonly #admitted = new Queue<PoolAttempt>();
  readonly #recent = new RecentWork();
  readonly #workers = new Set<PooledWorker>();
  /** The one that has worked most recently is last, and is used first. */
  readonly #idle: PooledWorker[] = [];
  readonly #counts: Record<WorkerState, number> = {
    starting: 0,
    idle: 0,
    busy: 0,
    draining: 0,
    recovering: 0,
    dying: 0,
    stuck: 0,
    gone: 0,
  };
  /** Each is asked after every change, until it returns true. */
  #waiters: ((failure?: WorkerError) => boolean)[] = [];
  #closed: Promise<void> | undefined;
  #failures = 0;
  #startsPausedUntil = 0;
  #spareAlarm: Alarm | undefined;
  #idleAlarm: Alarm | undefined;
  #stallAlarm: Alarm | undefined;
  #zone = process.env['TZ'];
  #credentials: string | undefined;
  #wanted = 0;
  #answers = 0;
  #briskness = 0;

  constructor(isolation: Isolation, settings: PoolSettings) {
    this.isolation = isolation;
    this.settings = settings;
    this.name = isolation.name;
    this.canBlock = isolation.sharesMemory && !isolation.isBorrowed;
    this.#setup = settings.setup && new Program(settings.setup);
  }

  get stats(): { workers: number; busy: number; queued: number } {
    return { workers: this.#usable + this.#counts.draining, busy: this.#taken, queued: this.#queued.size };
  }

  get #usable(): number {
    const { starting, idle, busy, recovering } = this.#counts;
    return starting + idle + busy + recovering;
  }

  /** The workers that will soon be idle. */
  get #coming(): number {
    return this.#counts.starting + this.#counts.recovering;
  }

  get #taken(): number {
    return this.#counts.busy + this.#admitted.size;
  }

  start(plan: CallPlan, end: (ending: Ending) => void): Attempt {
    if (this.#closed) throw closedError();
    if (this.#workers.size === 0) requireNode();
    const { maxWorkers, maxQueue } = this.settings;
    // The calls ahead of a blocked caller may need its event loop, so it does not wait for them.
    const hasPlace = plan.blocking || this.#taken < maxWorkers;
    if (!hasPlace && this.#queued.size >= maxQueue) {
      throw new WorkerError(`the pool's queue is full (${maxQueue}); raise maxQueue, or make fewer calls at once`, {
        code: 'ERR_POOL_FULL',
      });
    }
    this.#replaceOutdated();
    // A first worker starts while the block is being captured.
    if (this.#usable === 0 && !this.isolation.isBorrowed) this.#startWorker();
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
    this.#counts[from]--;
    this.#counts[worker.state]++;
    if (from === 'idle') {
      if (this.#idle.at(-1) === worker) this.#idle.pop();
      else this.#idle.splice(this.#idle.indexOf(worker), 1);
    }
    if (worker.state === 'gone') this.#workers.delete(worker);
    if (worker.state !== 'idle') return;
    if (from === 'busy' || from === 'recovering') this.#idle.push(worker);
    else this.#idle.unshift(worker);
    if (from === 'starting') this.#failures = this.#startsPausedUntil = 0;
    const mayLackWork = from === 'starting' || from === 'recovering';
    if (mayLackWork && this.#admitted.size === 0 && !this.isolation.isBorrowed) this.#recent.preload(worker);
    this.#idleAlarm ??= this.#watchIdle();
  }

  balance(): void {
    const { maxWorkers, spareWorkers } = this.settings;
    for (;;) {
      while (this.#queued.first && this.#taken < maxWorkers) this.admit(this.#queued.remove(this.#queued.first));
      this.#admitPastReaders();
      const worker = this.#idle.at(-1);
      if (!worker || !this.#admitted.first || this.#holdsBack()) break;
      // Until it has been cut off, a stopped block still runs.
      const { busy, recovering } = this.#counts;
      if (recovering > 0 && busy + recovering >= maxWorkers) break;
      worker.take(this.#admitted.remove(this.#admitted.first), this.#counts.busy + 1 < usableCores());
    }
    if (this.#admitted.size > this.#coming + this.#idle.length) this.#startForWaiting();
    if (this.#counts.draining > maxWorkers)
      [...this.#workers].find(({ state }) => state === 'draining')!.kill('leftovers');

    if (this.#closed || this.isolation.isBorrowed) {
      if (this.#admitted.size === 0) this.#retireUnneeded();
    } else {
      if (this.#counts.busy > 0) this.#wanted = Math.min(this.#taken, maxWorkers) + spareWorkers;
      if (this.#usable < this.#wanted && !this.#spareAlarm) {
        this.#spareAlarm = chores.after(SPARE_DELAY_MS, () => this.#startSpares());
      }
    }
    if (this.#waiters.length > 0) this.#waiters = this.#waiters.filter((isDone) => !isDone());
  }

  /** If every block waits for its reader, those readers may be waiting for queued calls. So one at a time gets an extra place. */
  #admitPastReaders(): boolean {
    if (!this.#queued.first || this.#admitted.size > 0) return false;
    for (const worker of this.#workers) if (worker.state === 'busy' && !worker.awaitsReader) return false;
    let attempt: PoolAttempt | undefined = this.#queued.first;
    while (attempt?.plan.reader) attempt = attempt.next;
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
    const isCrowded = this.#counts.busy >= Math.max(usableCores() - 1, 1) && this.#queued.size > 0;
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
    if (!isCertain && ++this.#failures < MOST_UNCERTAIN_FAILURES) return;
    this.#wanted = 0;
    this.#startsPausedUntil = now() + START_PAUSE_MS;
    this.#waiters = this.#waiters.filter((isDone) => !isDone(error));
    if (this.#counts.idle + this.#counts.busy === 0) this.#failWaiting(() => startError(error.cause));
  }

  async warm(): Promise<void> {
    if (this.#closed) throw closedError();
    requireNode();
    this.#replaceOutdated();
    const { maxWorkers } = this.settings;
    const warmed = this.#until((failure) => failure ?? (this.#closed ? closedError() : this.#counts.starting === 0));
    for (let missing = maxWorkers - this.#usable; missing > 0; missing--) this.#startWorker();
    this.balance();
    return warmed;
  }

  close(force = false): Promise<void> {
    this.#closed ??= this.#until(() => this.#admitted.size === 0 && this.#workers.size === this.#counts.stuck);
    chores.cancel(this.#idleAlarm);
    while (this.#queued.first) this.#queued.first.fail(closedError());
    if (force) {
      this.#failWaiting(closedError);
      for (const worker of [...this.#workers]) worker.closeByForce();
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

  get #isClogged(): boolean {
    return this.#counts.stuck >= this.settings.maxWorkers + MOST_STUCK && !this.isolation.isBorrowed;
  }

  #startWorker(): boolean {
    if (this.#isClogged) return false;
    try {
      // A setup makes its own settings, and must not find them made already.
      const packageState = 'of those that made its objects';
      const setup = this.#setup?.pack({
        purpose: 'call',
        sharesMemory: this.isolation.sharesMemory,
        packageState,
      }).parcel;
      if (setup?.remotes) throw new TypeError('setup cannot use remote(); pass the stand-in to the calls that need it');
      this.#workers.add(new PooledWorker(this, setup?.tape));
      this.#counts.starting++;
      return true;
    } catch (cause) {
      this.startFailed(startError(cause), true);
      return false;
    }
  }

  #startForWaiting(): void {
    const hasWorkers = this.#counts.idle + this.#counts.busy > 0;
    if (hasWorkers && now() < this.#startsPausedUntil) return;
    while (this.#admitted.size > this.#coming && this.#startWorker());
    if (this.#isClogged && this.#usable === 0) {
      const message = `${this.#counts.stuck} threads are stuck in native calls, so no more are started; use { strategy: 'process' } for such blocks`;
      this.#failWaiting(() => new WorkerError(message, { code: 'ERR_POOL_FULL' }));
    }
  }

  #startSpares(): void {
    this.#spareAlarm = undefined;
    while (!this.#closed && this.#usable < this.#wanted && now() >= this.#startsPausedUntil && this.#startWorker());
  }

  /** A worker takes its time zone once, and a process its user and its file mask. */
  #replaceOutdated(): void {
    const zone = process.env['TZ'];
    const credentials = this.isolation.credentials?.();
    if (zone === this.#zone && credentials === this.#credentials) return;
    const reason = zone === this.#zone ? 'credentials' : 'time zone';
    [this.#zone, this.#credentials] = [zone, credentials];
    for (const worker of [...this.#workers]) {
      if (worker.state === 'busy') worker.calls = Infinity;
      else worker.retire(reason);
    }
  }

  #retireUnneeded(): void {
    for (const worker of this.#workers) {
      if (worker.state === 'idle' || worker.state === 'starting' || (worker.state === 'draining' && this.#closed))
        worker.retire(this.#closed ? 'closed' : 'idle');
    }
  }

  /** One alarm serves all, so that a call need not set one: it retires the workers that have had no call since it was set. */
  #watchIdle(): Alarm {
    const calls = new Map(this.#idle.map((worker) => [worker, worker.calls]));
    return chores.after(this.settings.idleMs, () => {
      this.#wanted = 0;
      const isQuiet =
        this.#counts.busy === 0 && this.#idle.every((worker) => (calls.get(worker) ?? 0) === worker.calls);
      // While the pool is in use it keeps its spares, although they have had no call.
      const spared = isQuiet ? 0 : this.settings.spareWorkers;
      const unused = this.#idle.filter((worker) => calls.get(worker) === worker.calls || isQuiet);
      for (const worker of unused.slice(spared)) worker.retire('idle');
      this.#idleAlarm = this.#idle.length > 0 ? this.#watchIdle() : undefined;
    });
  }
}
