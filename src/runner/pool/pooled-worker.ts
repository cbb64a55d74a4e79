import { chores, type Alarm } from '../../base/alarms.ts';
import type { WorkerError } from '../../base/errors.ts';
import { events, type WorkerEvent } from '../../base/events.ts';
import { cleanWorkerStack } from '../../base/stacks.ts';
import { detached, nextTurn, now } from '../../base/time.ts';
import { packSupply } from '../../capture/pack.ts';
import type { Countdown } from '../../deadline/countdown.ts';
import {
  Aftermath,
  Control,
  NO_MORE,
  SHUTDOWN_SIGNALS,
  type Environment,
  type KeptTape,
  type LogMessage,
  type NoteFromWorker,
  type Output,
  type Reply,
} from '../../pipe/messages.ts';
import type { Tape } from '../../pipe/tape.ts';
import { Completion, supplyFor } from '../../rebuild/completion.ts';
import { Unpacking } from '../../rebuild/unpack.ts';
import type { Snapshot } from '../payload.ts';
import type { Reader } from '../reader.ts';
import type { Isolation, Channel, ChannelListener, WorkerSettings } from '../channels/channel.ts';
import { KeptTapes } from './kept-tapes.ts';
import { warnIfUncapped } from '../channels/memory-cap.ts';
import type { PoolAttempt } from './pool-attempt.ts';
import { closedError, startError } from './pool-errors.ts';
import { deliverLog } from './remote-host.ts';

const START_LIMIT_MS = 30_000;
/** How long what a block left behind may go on, and how long a kill may take before the worker counts as stuck. */
const DRAIN_LIMIT_MS = 1000;
const DEATH_LIMIT_MS = 1000;
/** How long a retired worker's `exit` handlers may run. */
const EXIT_LIMIT_MS = 1000;
/** How long a stopped block has to be cut off, and how often its worker is asked meanwhile. */
const RECOVERY_LIMIT_MS = 100;
const CUT_AGAIN_MS = 2;
const SUPPLY_LIMIT_MS = 10_000;
/** A worker that one of these ends while it starts says nothing about the next. */
const SENT_FROM_OUTSIDE = new Set<string | undefined>(['SIGKILL', ...SHUTDOWN_SIGNALS]);

/**
 *     starting → idle ⇄ busy → draining → idle
 *                         └→ recovering → idle
 *
 * Any of them may become `dying`, which becomes `stuck` if it takes too long, and then `gone`.
 */
export type WorkerState = 'starting' | 'idle' | 'busy' | 'draining' | 'recovering' | 'dying' | 'stuck' | 'gone';

export interface WorkerOwner {
  readonly isolation: Isolation;
  readonly settings: WorkerSettings & { maxCallsPerWorker: number; reuseAfterTimeout: boolean };
  moved(worker: PooledWorker, from: WorkerState): void;
  answered(ranMs: number): void;
  /** `isCertain`: the next worker would fail in the same way. */
  startFailed(error: WorkerError, isCertain: boolean): void;
  /** Called once a change, and the ending of any call that went with it, is complete. */
  balance(): void;
}

/** One worker, as its pool sees it. */
export class PooledWorker implements ChannelListener {
  state: WorkerState = 'starting';
  readonly channel: Channel;
  readonly kept: KeptTapes;
  calls = 0;
  readonly #owner: WorkerOwner;
  readonly #completion = new Completion((wanted) => {
    this.channel.post({ type: 'missing', wanted });
    // What the block left behind may be keeping the worker from answering.
    chores.cancel(this.#alarm);
    this.#alarm = chores.after(SUPPLY_LIMIT_MS, () => this.channel.flush(() => this.#completion.supplied()));
  });
  #environment: Environment | undefined;
  #attempt: PoolAttempt | undefined;
  #alarm: Alarm | undefined;

  constructor(owner: WorkerOwner, setup: Tape | undefined) {
    this.#owner = owner;
    this.channel = detached(() => owner.isolation.launch(owner.settings, this));
    this.kept = new KeptTapes(this.channel, owner.settings.memoryMb);
    const reportsHeap = owner.isolation.sharesMemory && owner.settings.memoryMb !== undefined;
    this.channel.post({ type: 'setup', tape: setup, argv: process.argv, reportsHeap });
    if (owner.isolation.isBorrowed) return;
    this.#alarm = chores.after(START_LIMIT_MS, () =>
      this.channel.flush(
        () => this.state === 'starting' && this.#failToStart(new Error('it was not ready after 30 s'), true),
      ),
    );
  }

  get reader(): Reader | undefined {
    return this.#attempt?.plan.reader;
  }

  get awaitsReader(): boolean {
    return this.reader?.isFull ?? false;
  }

  get mayBeCut(): boolean {
    return this.#owner.settings.reuseAfterTimeout;
  }

  take(attempt: PoolAttempt, maySpin: boolean): void {
    this.#attempt = attempt;
    this.calls++;
    this.#move('busy');
    attempt.send(this, maySpin);
  }

  /** Sends what the next request needs, and the worker lacks. */
  prepare({ program, baseline, environment }: Snapshot, deadline: Countdown | undefined): void {
    const { isolation, settings } = this.#owner;
    if (program) this.kept.sendProgram(program.kept);
    if (baseline) this.kept.sendBaseline(baseline);
    if (environment && environment !== this.#environment && !isolation.isBorrowed) {
      this.#environment = environment;
      this.channel.post({
        type: 'environment',
        environment: settings.env ? { ...environment, variables: settings.env } : environment,
      });
    }
    const { only, exclude } = deadline?.options ?? {};
    if (only ?? exclude) this.channel.post({ type: 'checkpoints', only, exclude });
  }

  note(note: Exclude<NoteFromWorker, Output>): void {
    if (note.type === 'log' && !note.isOfCall) return this.#logOutsideCall(note);
    if (note.type === 'remote' || note.type === 'log') return this.#attempt?.remoteCalled(note);
    if (note.type === 'size') return this.#attempt?.checkRoom(note.bytes);
    if (note.type === 'remind') return this.#attempt?.remindSoon();
    if (note.type === 'supply') return this.#completion.supplied(note.tape);
    if (note.type === 'missing') {
      const options = { purpose: 'call', sharesMemory: this.#owner.isolation.sharesMemory } as const;
      return this.channel.post({ type: 'supply', tape: packSupply(note.wanted, supplyFor, options) });
    }
    if (note.type === 'broken') {
      const [cause] = new Unpacking(note.tape, { restack: cleanWorkerStack }).roots;
      if (this.state === 'starting') return this.#failToStart(cause, true);
      this.#attempt?.lost(cause as WorkerError);
      return this.kill('crashed');
    }
    if (note.type === 'recovered') return this.#recovered(note.isClean);
    if (this.state !== (note.type === 'ready' ? 'starting' : 'draining')) return;
    this.#move('idle');
    if (note.type === 'ready') {
      if (note.heapLimit) warnIfUncapped(this.#owner.settings.memoryMb!, note.heapLimit);
      this.#publish('started');
    }
    this.#owner.balance();
  }

  yielded(tape: Tape): void {
    this.#attempt?.yielded(tape);
    if (this.awaitsReader) this.#owner.balance();
  }

  reply(reply: Reply): void {
    const attempt = this.#attempt;
    this.#attempt = undefined;
    this.#owner.answered(reply.ranMs);
    attempt?.replied(reply, this.#completion, () => this.#release(reply.aftermath));
    if (reply.aftermath === Aftermath.Dead) this.#completion.supplied();
  }

  #logOutsideCall(note: LogMessage): void {
    try {
      deliverLog(note, this.channel);
    } catch (error) {
      process.emitWarning(error as Error);
    }
  }

  #release(aftermath: number): void {
    if (this.state !== 'busy') return;
    if (aftermath === Aftermath.Dead) return this.kill('crashed');
    const isSpent = this.calls >= this.#owner.settings.maxCallsPerWorker;
    if (aftermath === Aftermath.Clean) {
      if (isSpent) return this.retire('maxCallsPerWorker');
      this.#move('idle');
    } else {
      if (isSpent) return this.kill('maxCallsPerWorker');
      this.#move('draining');
      this.#alarm = chores.after(DRAIN_LIMIT_MS, () =>
        this.channel.flush(() => this.state === 'draining' && this.kill('leftovers')),
      );
    }
    this.#owner.balance();
  }

  gone(error: WorkerError): void {
    const { state } = this;
    if (this.#isAlive) this.#publish('exited', error.message);
    this.#attempt?.lost(error);
    this.#move('gone');
    if (state === 'starting') this.#owner.startFailed(startError(error), !SENT_FROM_OUTSIDE.has(error.signal));
    this.#owner.balance();
  }

  /** Its call has been stopped. `program` is one whose state may be left half changed. */
  stopBlock(reason: string, program: KeptTape | undefined): void {
    const { channel } = this;
    const isSpent = this.calls >= this.#owner.settings.maxCallsPerWorker;
    if (!this.mayBeCut || isSpent || this.state !== 'busy' || channel.startedAt === undefined || !channel.claim())
      return this.kill(reason);
    this.#attempt = undefined;
    this.#move('recovering');
    channel.control(Control.Taken, NO_MORE);
    const givesUpAt = now() + RECOVERY_LIMIT_MS;
    const ask = (): void => {
      if (now() > givesUpAt) return channel.flush(() => this.state === 'recovering' && this.kill(reason));
      channel.askToCut();
      this.#alarm = chores.after(CUT_AGAIN_MS, ask);
    };
    if (program) this.kept.forget(program.id);
    channel.post({ type: 'recover' });
    ask();
    this.#owner.balance();
  }

  #recovered(isClean: boolean): void {
    if (this.state !== 'recovering') return;
    if (!isClean) return this.kill('leftovers');
    this.#move('idle');
    this.#owner.balance();
  }

  /** Its call fails once all that the block has sent has been delivered. */
  closeByForce(): void {
    if (this.state === 'idle') return;
    if (this.state !== 'busy') return this.kill('closed');
    this.channel.flush(() => {
      this.#attempt?.fail(closedError());
      this.kill('closed');
    });
  }

  kill(reason: string): void {
    if (!this.#isAlive) return;
    this.channel.kill();
    this.#die('killed', reason);
  }

  retire(reason: string): void {
    if (!this.#isAlive) return;
    if (this.state === 'recovering' || (this.state === 'draining' && this.#owner.isolation.isBorrowed))
      return this.kill(reason);
    this.channel.retire();
    this.#die('retired', reason);
  }

  get #isAlive(): boolean {
    return this.state !== 'dying' && this.state !== 'stuck' && this.state !== 'gone';
  }

  #failToStart(cause: unknown, isCertain: boolean): void {
    this.channel.kill();
    this.#move('dying');
    this.#owner.startFailed(startError(cause), isCertain);
    this.#die('killed', 'failed to start');
  }

  #die(how: 'killed' | 'retired', reason: string): void {
    this.#move('dying');
    const giveUp = (): void => {
      if (this.state !== 'dying') return;
      this.#move('stuck');
      if (how === 'killed') this.#publish('stuck', reason);
      this.#owner.balance();
    };
    // A caller that was busy or blocked may not have heard of the exit yet.
    const awaitDeath = (): Alarm =>
      (this.#alarm = chores.after(DEATH_LIMIT_MS, () => nextTurn(() => nextTurn(giveUp))));
    if (how === 'killed' || this.#owner.isolation.isBorrowed) awaitDeath();
    else this.#alarm = chores.after(EXIT_LIMIT_MS, () => (this.channel.kill(), awaitDeath()));
    this.#publish(how, reason);
    this.#owner.balance();
  }

  #move(state: WorkerState): void {
    const from = this.state;
    this.state = state;
    chores.cancel(this.#alarm);
    if (!this.#isAlive) {
      this.#attempt = undefined;
      this.kept.close();
    }
    this.#owner.moved(this, from);
    if (!this.#isAlive) this.#completion.supplied();
  }

  #publish(state: WorkerEvent['state'], reason?: string): void {
    if (events.hasSubscribers)
      events.publish({ type: 'worker', state, strategy: this.#owner.isolation.name, id: this.channel.id, reason });
  }
}
