import { chores, type Alarm } from '../../base/alarms.ts';
import type { AnyFunction } from '../../base/checks.ts';
import { now } from '../../base/time.ts';
import { Program } from '../payload.ts';
import { startError } from './pool-errors.ts';
import { PooledWorker, type WorkerOwner, type WorkerState } from './pooled-worker.ts';

export interface RosterSettings {
  maxWorkers: number;
  spareWorkers: number;
  idleMs: number;
  setup?: AnyFunction | undefined;
}

/** Threads in native calls cannot be ended. Past this many beyond `maxWorkers`, no more are started. */
const MOST_STUCK = 8;
const MOST_UNCERTAIN_FAILURES = 3;
const START_PAUSE_MS = 1000;
/** Starting a worker takes the calling thread a millisecond or two, which the call after an expiry should not pay. */
const SPARE_DELAY_MS = 8;

/** A pool's workers. It starts and retires them, so that there are as many as its calls need. */
export class Roster {
  readonly workers = new Set<PooledWorker>();
  /** The one that has worked most recently is last, and is used first. */
  readonly idle: PooledWorker[] = [];
  readonly counts: Record<WorkerState, number> = {
    starting: 0,
    idle: 0,
    busy: 0,
    draining: 0,
    recovering: 0,
    dying: 0,
    stuck: 0,
    gone: 0,
  };
  readonly #owner: WorkerOwner;
  readonly #settings: RosterSettings;
  readonly #setup: Program | undefined;
  #isClosed = false;
  #wanted = 0;
  #failures = 0;
  #startsPausedUntil = 0;
  #spareAlarm: Alarm | undefined;
  #idleAlarm: Alarm | undefined;
  #zone = process.env['TZ'];
  #credentials: string | undefined;

  constructor(owner: WorkerOwner, settings: RosterSettings) {
    this.#owner = owner;
    this.#settings = settings;
    this.#setup = settings.setup && new Program(settings.setup);
  }

  get usable(): number {
    const { starting, idle, busy, recovering } = this.counts;
    return starting + idle + busy + recovering;
  }

  /** The workers that will soon be idle. */
  get coming(): number {
    return this.counts.starting + this.counts.recovering;
  }

  get hasWorking(): boolean {
    return this.counts.idle + this.counts.busy > 0;
  }

  get isClogged(): boolean {
    return this.counts.stuck >= this.#settings.maxWorkers + MOST_STUCK && !this.#owner.isolation.isBorrowed;
  }

  /** After failures, a pool that still has workers makes do with them for a while. */
  get makesDo(): boolean {
    return this.hasWorking && now() < this.#startsPausedUntil;
  }

  moved(worker: PooledWorker, from: WorkerState): void {
    const { counts, idle } = this;
    counts[from]--;
    counts[worker.state]++;
    if (from === 'idle') {
      if (idle.at(-1) === worker) idle.pop();
      else idle.splice(idle.indexOf(worker), 1);
    }
    if (worker.state === 'gone') this.workers.delete(worker);
    if (worker.state !== 'idle') return;
    if (from === 'busy' || from === 'recovering') idle.push(worker);
    else idle.unshift(worker);
    if (from === 'starting') this.#failures = this.#startsPausedUntil = 0;
    this.#idleAlarm ??= this.#watchIdle();
  }

  /** Returns whether one is now starting. */
  startWorker(): boolean {
    if (this.isClogged) return false;
    try {
      // A setup makes its own settings, and must not find them made already.
      const packageState = 'of those that made its objects';
      const { sharesMemory } = this.#owner.isolation;
      const setup = this.#setup?.pack({ purpose: 'call', sharesMemory, packageState }).parcel;
      if (setup?.remotes) throw new TypeError('setup cannot use remote(); pass the stand-in to the calls that need it');
      this.workers.add(new PooledWorker(this.#owner, setup?.tape));
      this.counts.starting++;
      return true;
    } catch (cause) {
      this.#owner.startFailed(startError(cause), true);
      return false;
    }
  }

  /** Counts a worker that has failed to start. Returns whether it gives up, for now, on starting others. */
  givesUpAfterFailure(isCertain: boolean): boolean {
    if (!isCertain && ++this.#failures < MOST_UNCERTAIN_FAILURES) return false;
    this.#wanted = 0;
    this.#startsPausedUntil = now() + START_PAUSE_MS;
    return true;
  }

  /** `taken` is the number of calls that have a place. */
  keepSpares(taken: number): void {
    const { maxWorkers, spareWorkers } = this.#settings;
    if (this.counts.busy > 0) this.#wanted = Math.min(taken, maxWorkers) + spareWorkers;
    if (this.usable >= this.#wanted || this.#spareAlarm) return;
    this.#spareAlarm = chores.after(SPARE_DELAY_MS, () => this.#startSpares());
  }

  limitDraining(): void {
    if (this.counts.draining > this.#settings.maxWorkers)
      [...this.workers].find(({ state }) => state === 'draining')!.kill('leftovers');
  }

  /** A worker takes its time zone once, and a process its user and its file mask. */
  replaceOutdated(): void {
    const zone = process.env['TZ'];
    const credentials = this.#owner.isolation.credentials?.();
    if (zone === this.#zone && credentials === this.#credentials) return;
    const reason = zone === this.#zone ? 'credentials' : 'time zone';
    [this.#zone, this.#credentials] = [zone, credentials];
    for (const worker of [...this.workers]) {
      if (worker.state === 'busy') worker.calls = Infinity;
      else worker.retire(reason);
    }
  }

  retireUnneeded(): void {
    for (const worker of this.workers) {
      if (worker.state === 'idle' || worker.state === 'starting' || (worker.state === 'draining' && this.#isClosed))
        worker.retire(this.#isClosed ? 'closed' : 'idle');
    }
  }

  /** From now on it starts no spare. The calls that have a place still get their workers. */
  close(): void {
    this.#isClosed = true;
    chores.cancel(this.#idleAlarm);
  }

  #startSpares(): void {
    this.#spareAlarm = undefined;
    while (!this.#isClosed && this.usable < this.#wanted && now() >= this.#startsPausedUntil && this.startWorker());
  }

  /** One alarm serves all, so that a call need not set one: it retires the workers that have had no call since it was set. */
  #watchIdle(): Alarm {
    const { counts, idle } = this;
    const calls = new Map(idle.map((worker) => [worker, worker.calls]));
    return chores.after(this.#settings.idleMs, () => {
      this.#wanted = 0;
      const isQuiet = counts.busy === 0 && idle.every((worker) => (calls.get(worker) ?? 0) === worker.calls);
      // While the pool is in use it keeps its spares, although they have had no call.
      const spared = isQuiet ? 0 : this.#settings.spareWorkers;
      const unused = idle.filter((worker) => calls.get(worker) === worker.calls || isQuiet);
      for (const worker of unused.slice(spared)) worker.retire('idle');
      this.#idleAlarm = idle.length > 0 ? this.#watchIdle() : undefined;
    });
  }
}
