import { chores } from '../base/alarms.ts';
import { asCaptureError } from '../base/errors.ts';
import { packSupply } from '../capture/pack.ts';
import { setDisabled } from '../deadline/clock.ts';
import type { CheckpointFilter } from '../deadline/countdown.ts';
import { asOnePiece } from '../inspect/session.ts';
import { Aftermath, CUT_KEY, Mode, Status, type NoteToWorker, type Request } from '../pipe/messages.ts';
import { takeTouch } from '../pipe/stand-in.ts';
import type { Tape } from '../pipe/tape.ts';
import { Completion, supplyFor } from '../rebuild/completion.ts';
import { renewFactories } from '../rebuild/functions.ts';
import { applyState } from '../rebuild/package-states.ts';
import type { Unpacking } from '../rebuild/unpack.ts';
import { crashError, exitError, packAnswer } from './answer.ts';
import { installChecks, isAutomatic } from './auto-check.ts';
import { cutter } from './cut.ts';
import { RunningCall } from './running-call.ts';
import { refuseInput } from './input.ts';
import { findHiddenWork, findLeftovers, markOwnResources, watchAtomicWaits, watchTimers } from './leftovers.ts';
import type { Channel } from './channel.ts';
import { Loader } from './loader.ts';
import { awaitQuiet } from './quiet.ts';
import { Remotes } from './remotes.ts';
import {
  installGlobals,
  keepEnvironmentChanges,
  relayOutput,
  restoreEnvironment,
  setEnvironment,
} from './surroundings.ts';

const DRAIN_CHECK_MS = 5;

const STATE_AFTER: Record<number, Session['state']> = {
  [Aftermath.Clean]: 'idle',
  [Aftermath.Leftovers]: 'draining',
  [Aftermath.Dead]: 'dead',
  [Aftermath.Stopped]: 'stopped',
};

/** A worker's life: set-up, then one call at a time. */
export class Session {
  state: 'starting' | 'idle' | 'running' | 'draining' | 'stopped' | 'dead' = 'starting';
  /** Whether any block, or a setup, has had to wait for the event loop. */
  hasAwaited = false;
  calls = 0;
  readonly #channel: Channel;
  readonly #remotes: Remotes;
  readonly #loader: Loader;
  readonly #completion: Completion;
  readonly #undo: (() => unknown)[];
  #call: RunningCall | undefined;
  /** The numbers of the last call that was cut off, and of the last from which it has begun to recover. */
  #cutCall = 0;
  #recoveryCall = 0;
  #nextFilter: CheckpointFilter | undefined;
  /** As it was before the call. Packages change it for a moment, and put it back in a `finally`. */
  #stackTraceLimit = Error.stackTraceLimit;

  constructor(channel: Channel) {
    this.#channel = channel;
    this.#remotes = new Remotes(channel, () => this.#call);
    this.#loader = new Loader(channel, this.#remotes);
    this.#completion = new Completion((wanted) => channel.send({ type: 'missing', wanted }));
    // Whether limits are off is for the caller to say, whatever the environment holds.
    setDisabled(false);
    const guards = {
      uncaughtException: (error: unknown) => this.#crash('an uncaught error', error),
      unhandledRejection: (error: unknown) =>
        this.#isAutomaticExpiry(error) ? this.#call!.throwAgain() : this.#crash('an unhandled rejection', error),
      exit: (code: number) => this.#die(exitError(code)),
    };
    this.#undo = [watchTimers(), refuseInput(channel.sharesMemory), relayOutput((output) => channel.send(output))];
    const interrupted = cutter(
      (call) => call === this.calls && this.#call !== undefined,
      (call) => {
        this.#cutCall = call;
        this.#recoverIfCut();
      },
    );
    Object.defineProperty(globalThis, Symbol.for(CUT_KEY), { value: interrupted, configurable: true });
    this.#undo.push(() => Reflect.deleteProperty(globalThis, Symbol.for(CUT_KEY)));
    for (const [event, guard] of Object.entries(guards)) {
      process.on(event, guard as () => void);
      this.#undo.push(() => process.off(event, guard));
    }
  }

  /** Whether a block is in its first synchronous stretch, or queued to begin it. */
  get isInBlock(): boolean {
    return this.state === 'running' && this.#call?.state === 'running';
  }

  note(note: NoteToWorker): void {
    switch (note.type) {
      case 'setup':
        process.argv = note.argv;
        return void this.#setUp(note.tape, note.reportsHeap);
      case 'program':
        return void this.#loader.programs.set(note.id, note.tape);
      case 'baseline':
        // V8 optimises best a function of which it has seen only one copy.
        renewFactories();
        return void this.#loader.baselines.set(note.id, { tape: note.tape });
      case 'preload':
        return asOnePiece(() => this.#loader.preload(note.locators));
      case 'forget':
        return void (this.#loader.programs.delete(note.id) || this.#loader.baselines.delete(note.id));
      case 'environment':
        return setEnvironment(note.environment);
      case 'checkpoints':
        return void (this.#nextFilter = note);
      case 'moved':
        return this.#call?.deadlineMoved();
      case 'remote':
        return this.#remotes.receive(note);
      case 'missing': {
        const options = { purpose: 'error', sharesMemory: this.#channel.sharesMemory } as const;
        return this.#channel.send({ type: 'supply', tape: packSupply(note.wanted, supplyFor, options) });
      }
      case 'supply':
        return this.#completion.supplied(note.tape);
      case 'recover':
        return this.#recover();
      case 'quit':
        this.state = 'dead';
        return this.#channel.close();
    }
  }

  /** Leaves a borrowed thread as it was found. */
  undo(): void {
    applyState([]);
    for (const undo of this.#undo) undo();
  }

  run(request: Request): void {
    const call = (this.#call = new RunningCall(request, this.#nextFilter, this.#channel, this.#ended));
    this.state = 'running';
    this.#nextFilter = undefined;
    this.calls++;
    this.#stackTraceLimit = Error.stackTraceLimit;
    if (request.mode & Mode.MayBeCut) watchAtomicWaits();
    if (request.mode & Mode.AutoCheck) installChecks(this.#channel);
    this.#completion.receive(
      (needs) => asOnePiece(() => this.#loader.load(request, needs)),
      (loaded) => {
        call.begin(this.#loader.install(request, loaded));
        this.hasAwaited ||= call.state === 'waiting';
        this.#recoverIfCut();
      },
      (cause) => {
        const value = takeTouch() ?? asCaptureError(cause, 'the block could not be rebuilt in the worker', 'block');
        call.reply({ status: Status.Failed, value }, Aftermath.Clean);
      },
    );
  }

  readonly #ended = (aftermath: number): void => {
    this.#call = undefined;
    this.#remotes.endCall();
    this.state = STATE_AFTER[aftermath]!;
    if (this.state === 'idle') this.#loader.restore();
    else if (this.state === 'draining') this.#watchLeftovers();
  };

  /** If it waited for the caller's note, the event loop might first wake the block. */
  #recoverIfCut(): void {
    if (this.#cutCall === this.calls && !this.isInBlock) this.#recover();
  }

  /** The block is not running, or this would not be. A process may even have finished the call, not knowing that it was stopped. */
  #recover(): void {
    if (this.#recoveryCall === this.calls) return;
    this.#recoveryCall = this.calls;
    const report = (isClean: boolean): void => {
      this.#channel.send({ type: 'recovered', isClean });
      if (isClean) this.#channel.resume();
      else this.#channel.standStill();
    };
    this.#call?.abandon();
    if (this.state === 'dead') return report(false);
    this.state = 'stopped';
    awaitQuiet(this.#channel, (isQuiet) => {
      if (!isQuiet || this.state !== 'stopped') return report(false);
      Reflect.set(Error, 'stackTraceLimit', this.#stackTraceLimit);
      restoreEnvironment();
      this.#loader.restore();
      this.state = 'idle';
      report(true);
    });
  }

  #watchLeftovers(): void {
    chores.after(DRAIN_CHECK_MS, () => {
      if (this.state !== 'draining') return;
      if (findLeftovers() !== 'none') return this.#watchLeftovers();
      findHiddenWork(this.#channel, (found) => {
        if (found || this.state !== 'draining') return this.#watchLeftovers();
        restoreEnvironment();
        this.#loader.restore();
        this.state = 'idle';
        this.#channel.send({ type: 'drained' });
      });
    });
  }

  async #setUp(tape: Tape | undefined, reportsHeap: boolean): Promise<void> {
    markOwnResources();
    try {
      if (tape) {
        this.hasAwaited = true;
        const before = { ...process.env };
        const { roots, globals, state } = await new Promise<Unpacking>((resolve, reject) =>
          this.#completion.receive((needs) => this.#loader.unpack(tape, needs), resolve, reject),
        );
        if (globals) installGlobals(globals, false);
        if (state) applyState([...state.values()]);
        await (roots[0] as () => unknown)();
        const touch = takeTouch();
        if (touch) throw touch;
        keepEnvironmentChanges(before);
      }
    } catch (error) {
      return this.#die(error);
    }
    if (this.state !== 'starting') return;
    this.state = 'idle';
    const heapLimit = reportsHeap ? process.getBuiltinModule('node:v8').getHeapStatistics().heap_size_limit : undefined;
    this.#channel.send({ type: 'ready', heapLimit });
  }

  #isAutomaticExpiry(error: unknown): boolean {
    return isAutomatic(error) && this.#call?.isLate === true;
  }

  #crash(what: string, error: unknown): void {
    // `autoCheck` may throw in a timer's callback, where nothing can catch it.
    if (this.#isAutomaticExpiry(error)) this.#call!.reply({ status: Status.Late, value: undefined }, Aftermath.Dead);
    else this.#die(crashError(what, error));
  }

  #die(error: unknown): void {
    if (this.state === 'dead') return;
    const answer = { status: Status.Failed, value: takeTouch() ?? error };
    if (this.#call && this.#call.state !== 'ended') return this.#call.reply(answer, Aftermath.Dead);
    this.state = 'dead';
    this.#channel.send({ type: 'broken', tape: packAnswer(answer, undefined, this.#channel.sharesMemory).parcel.tape });
  }
}
