import { chores, type Alarm } from '../../base/alarms.ts';
import { asCaptureError, CaptureError, WorkerError } from '../../base/errors.ts';
import { hasHeapRoom, MB } from '../../base/heap.ts';
import { cleanWorkerStack } from '../../base/stacks.ts';
import { now } from '../../base/time.ts';
import { Control, COUNT_MASK, Due, Mode, Plain, Status } from '../../pipe/messages.ts';
import type { LogMessage, RemoteMessage, Reply } from '../../pipe/messages.ts';
import type { Tape } from '../../pipe/tape.ts';
import type { Completion } from '../../rebuild/completion.ts';
import { Unpacking } from '../../rebuild/unpack.ts';
import type { Attempt, Ending, Expiry, CallPlan } from '../strategy.ts';
import type { Snapshot } from '../payload.ts';
import { limits } from '../channels/polling.ts';
import type { PooledWorker } from './pooled-worker.ts';
import type { Isolation } from '../channels/channel.ts';
import type { Linked } from './queue.ts';
import { deliverLog, RemoteHost } from './remote-host.ts';
import { traceBlock } from './trace.ts';
import { firstLookMs, OVERHEAD_LIMIT_MS, verdictAt } from './verdict.ts';

const MOST_SENDS = 3;
const REMINDER_MS = 10;

export interface AttemptOwner {
  readonly isolation: Isolation;
  /** Takes an attempt out of the line in which it waits. */
  withdraw(attempt: PoolAttempt): void;
  /** Gives an attempt a place, and the next free worker. */
  admit(attempt: PoolAttempt): void;
}

/**
 * One attempt's way through a pool:
 *
 *     queued → admitted → sent → ended
 *                          └→ ending → ended
 *
 * An admitted attempt has one of the pool's places, and waits only for a worker to start. An ending one has its outcome,
 * and waits only for a stack, its last output, or what its result lacks. Any state may end.
 */
export class PoolAttempt implements Attempt, Linked<PoolAttempt> {
  state: 'queued' | 'admitted' | 'sent' | 'ending' | 'ended' = 'queued';
  previous: PoolAttempt | undefined;
  next: PoolAttempt | undefined;
  readonly plan: CallPlan;
  readonly snapshot: Snapshot;
  readonly #owner: AttemptOwner;
  readonly #end: (ending: Ending) => void;
  readonly #remotes: RemoteHost | undefined;
  readonly #waitEndsAt: number;
  #endsAt = Infinity;
  #onDeadline: (() => void) | undefined;
  #worker: PooledWorker | undefined;
  #alarm: Alarm | undefined;
  #sentAt = 0;
  #toldAt: number | undefined;
  #sendsLeft = MOST_SENDS;

  constructor(owner: AttemptOwner, plan: CallPlan, end: (ending: Ending) => void) {
    const { sharesMemory } = owner.isolation;
    this.#owner = owner;
    this.plan = plan;
    this.#end = end;
    const { parcel, program } = (this.snapshot = plan.payload.snapshot(sharesMemory, plan));
    if (parcel.remotes ?? program?.parcel.remotes ?? (parcel.logs || program?.parcel.logs))
      this.#remotes = new RemoteHost(parcel, program?.parcel, sharesMemory);
    this.#waitEndsAt = plan.waitMs === Infinity ? Infinity : now() + plan.waitMs;
    if (plan.deadline) {
      this.#endsAt = plan.deadline.remainingMs + now();
      this.#onDeadline = () => this.#followDeadline();
      plan.deadline.watch(this.#onDeadline, this.#onDeadline);
    }
    this.#armForWaiting();
  }

  get startedAt(): number | undefined {
    return this.#worker?.channel.startedAt;
  }

  send(worker: PooledWorker, maySpin: boolean): void {
    const { payload, limitMs, deadline, blocking, autoCheck, reader } = this.plan;
    const { parcel, environment, baseline } = this.snapshot;
    this.state = 'sent';
    this.#worker = worker;
    const movable = payload.isRepeated || parcel.movable.length === 0 ? undefined : parcel.movable;
    this.#sendsLeft = movable ? 0 : this.#sendsLeft - 1;
    const program = this.snapshot.program?.kept.id ?? (environment ? Plain.BlockUsingEnvironment : Plain.Block);
    const mode = (autoCheck ? Mode.AutoCheck : 0) | (reader ? Mode.Each : 0) | (worker.mayBeCut ? Mode.MayBeCut : 0);
    if (reader) reader.onTaken = (count) => this.#worker?.channel.control(Control.Taken, count & COUNT_MASK);
    try {
      worker.prepare(this.snapshot, deadline);
      worker.channel.send(
        {
          type: 'request',
          tape: parcel.tape,
          limitMs,
          endsAt: this.#endsAt,
          program,
          baseline: baseline?.id ?? 0,
          mode,
        },
        movable,
        { blocking, maySpin },
      );
    } catch (cause) {
      return this.#abandon(asCaptureError(cause, 'the block could not be sent to its worker', 'block'));
    }
    this.#sentAt = now();
    this.#arm(Math.min(this.#sentAt + firstLookMs(this.plan), this.#endsAt));
  }

  yielded(tape: Tape): void {
    if (this.state !== 'sent' && this.state !== 'ending') return;
    try {
      const options = {
        known: this.snapshot.parcel.ledger,
        clockShift: this.#worker!.channel.clockShift,
        restack: cleanWorkerStack,
      };
      this.plan.reader!.add(new Unpacking(tape, options).roots[0]);
    } catch (cause) {
      this.#abandon(asCaptureError(cause, 'a value that the block yielded could not be rebuilt', 'yielded value'));
    }
  }

  /** Calls `done` once it has no more need of the worker. */
  replied({ status, tape, ranMs }: Reply, completion: Completion, done: () => void): void {
    if (status === Status.Skipped) this.#expire('deadline');
    else if (status === Status.Late) {
      const startedAt = this.startedAt!;
      const dueAt = Math.min(startedAt + this.plan.limitMs, this.#endsAt);
      this.#expire(dueAt < this.#endsAt ? 'limit' : 'deadline', ranMs, startedAt + ranMs <= dueAt + this.plan.graceMs);
    } else {
      const known = this.snapshot.parcel.ledger;
      const { clockShift } = this.#worker!.channel;
      const end = (kind: 'value' | 'thrown' | 'failed', value: unknown): void => {
        this.#finish({ kind, value, ranMs });
        done();
      };
      this.state = 'ending';
      return completion.receive(
        (needs) => new Unpacking(tape, { needs, known, clockShift, restack: cleanWorkerStack }).roots[0],
        (value) => end(status === Status.Value ? 'value' : status === Status.Thrown ? 'thrown' : 'failed', value),
        (cause) => end('failed', asCaptureError(cause, "the block's answer could not be rebuilt", 'result')),
      );
    }
    done();
  }

  remoteCalled(message: RemoteMessage | LogMessage): void {
    try {
      // A block that is being killed made these calls in time.
      if (this.state !== 'sent' && this.state !== 'ending') return;
      const { channel } = this.#worker!;
      if (message.type === 'remote') this.#remotes?.receive(message, channel);
      else if (this.#remotes) this.#remotes.log(message, channel);
      else deliverLog(message, channel, this.snapshot.parcel.ledger);
    } catch (error) {
      this.#abandon(error);
    }
  }

  remindSoon(): void {
    chores.after(REMINDER_MS, () => this.#worker?.channel.control(Control.AwaitsReminder, 0));
  }

  /** Killing the worker is the only way not to read what it has sent. */
  checkRoom(bytes: number): void {
    if (hasHeapRoom(bytes)) return;
    const problem = `about ${Math.ceil(bytes / MB)} MB, which is more than the caller's heap has room for`;
    const advice = 'Return less, or a Buffer, which lies outside the heap; or raise --max-old-space-size.';
    this.#abandon(new CaptureError(`there is too much to copy\n  result, ${problem}\n${advice}`, { path: 'result' }));
  }

  /** Its worker has died. */
  lost(error: WorkerError): void {
    if (this.state !== 'sent') return;
    if (this.startedAt !== undefined || this.#sendsLeft === 0 || error.code === 'ERR_WORKER_OUT_OF_MEMORY')
      return this.fail(error);
    this.#worker = undefined;
    this.#armForWaiting();
    this.#owner.admit(this);
  }

  fail(error: unknown): void {
    this.#finish({ kind: 'failed', value: error, ranMs: Math.max(now() - (this.startedAt ?? Infinity), 0) });
  }

  stop(): void {
    const worker = this.state === 'sent' ? this.#worker : undefined;
    this.#finish(undefined);
    worker?.stopBlock('aborted', this.snapshot.program?.kept);
  }

  /** The deadline has come, or has been moved: by a reset, a cut or a virtual clock. Once passed, it stays so. */
  #followDeadline(): void {
    const time = now();
    if (time >= this.#endsAt) return;
    this.#endsAt = time + this.plan.deadline!.remainingMs;
    if (this.state === 'sent') this.#worker!.channel.moveDeadline(this.#endsAt);
    this.#arm(time);
  }

  #armForWaiting(): void {
    const at = Math.min(this.#endsAt, this.#waitEndsAt);
    if (at < Infinity || this.#alarm) this.#arm(at);
  }

  #arm(at: number): void {
    if (this.state === 'ending' || this.state === 'ended') return;
    limits.cancel(this.#alarm);
    this.#alarm = limits.set(at, () =>
      this.state === 'sent' ? this.#worker!.channel.catchUp(() => this.#judge()) : this.#judge(),
    );
  }

  #judge(): void {
    const time = now();
    if (this.state === 'sent') return this.#judgeSent(this.#worker!, time);
    if (this.state !== 'queued' && this.state !== 'admitted') return;
    if (time >= this.#endsAt) return this.#expire('deadline');
    if (time >= this.#waitEndsAt && (this.state === 'queued' || this.#owner.isolation.isBorrowed))
      return this.#expire('wait');
    this.#arm(time < this.#waitEndsAt ? Math.min(this.#endsAt, this.#waitEndsAt) : this.#endsAt);
  }

  #judgeSent(worker: PooledWorker, time: number): void {
    const times = { sentAt: this.#sentAt, endsAt: this.#endsAt, toldAt: this.#toldAt };
    const verdict = verdictAt(time, this.plan, worker.channel, times);
    if (typeof verdict === 'number') return this.#arm(verdict);
    if (verdict === 'stop the block') return this.#stopOverdue(worker, time);
    if (verdict === 'never started') {
      const message = "the worker did not finish loading the block's packages in 60 s";
      return this.#abandon(new WorkerError(message, { code: 'ERR_WORKER_START' }));
    }
    worker.channel.control(Control.Due, Due.Yes);
    this.#toldAt = time;
    this.#judgeSent(worker, time);
  }

  #stopOverdue(worker: PooledWorker, time: number): void {
    const { startedAt } = worker.channel;
    // If the worker got there first, its answer stands, and is on its way.
    if (!worker.channel.claim()) {
      this.#alarm = limits.after(OVERHEAD_LIMIT_MS, () =>
        this.#abandon(new WorkerError("the worker did not finish copying the block's answer in 60 s")),
      );
      return;
    }
    this.state = 'ending';
    const by = startedAt !== undefined && startedAt + this.plan.limitMs <= this.#endsAt ? 'limit' : 'deadline';
    const kill = (stack?: string): void => {
      worker.channel.flush(() => {
        this.#expire(by, startedAt === undefined ? undefined : time - startedAt, false, stack);
        worker.stopBlock('timeout', this.snapshot.program?.kept);
      });
    };
    if (this.plan.trace && startedAt !== undefined) traceBlock(worker.channel, kill);
    else kill();
  }

  #expire(by: Expiry['by'], ranMs?: number, unwound = false, blockStack?: string): void {
    const allowedMs = by === 'wait' ? this.plan.waitMs : this.plan.limitMs;
    const phase = ranMs === undefined ? 'waiting' : 'running';
    this.#finish({
      kind: 'expired',
      value: { by, phase, allowedMs, unwound, blockStack },
      ranMs: ranMs ?? 0,
    });
  }

  #abandon(error: unknown): void {
    const worker = this.#worker;
    this.fail(error);
    worker?.kill('failed');
  }

  #finish(ending: Ending | undefined): void {
    if (this.state === 'ended') return;
    if (this.state === 'queued' || this.state === 'admitted') this.#owner.withdraw(this);
    this.state = 'ended';
    this.#worker = undefined;
    limits.cancel(this.#alarm);
    if (this.#onDeadline) this.plan.deadline!.unwatch(this.#onDeadline);
    this.#remotes?.close();
    if (ending) this.#end(ending);
  }
}
