import { chores } from '../base/alarms.ts';
import { isThenable, type AnyFunction } from '../base/checks.ts';
import { asCaptureError } from '../base/errors.ts';
import { now } from '../base/time.ts';
import { packSupply } from '../capture/pack.ts';
import { deadlineAlarms } from '../deadline/clock.ts';
import { Countdown, type CheckpointFilter } from '../deadline/countdown.ts';
import { openBlockScope } from '../deadline/scope.ts';
import type { Ledger } from '../pipe/ledger.ts';
import { Aftermath, Plain, Status, type NoteToWorker, type Request } from '../pipe/messages.ts';
import { takeTouch } from '../pipe/stand-in.ts';
import { Op, type Tape } from '../pipe/tape.ts';
import { Completion, supplyFor } from '../rebuild/completion.ts';
import { resolveReference } from '../rebuild/references.ts';
import { Unpacking, type Needs } from '../rebuild/unpack.ts';
import { crashError, exitError, packAnswer, type Answer } from './answer.ts';
import { findLeftovers, markResources, watchTimers } from './leftovers.ts';
import { MUTE_LINE, type Line } from './line.ts';
import { runTicks } from './ticks.ts';
import { Remotes } from './remotes.ts';
import {
  installGlobals,
  keepEnvironmentChanges,
  relayOutput,
  restoreEnvironment,
  setEnvironment,
} from './surroundings.ts';

interface Call {
  request: Request;
  ledger: Ledger | undefined;
  startedAt: number;
  dueAt: number;
  filter: CheckpointFilter | undefined;
  countdown: Countdown | undefined;
  answer: Answer | undefined;
  endedAt: number;
  removeGlobals: (() => void) | undefined;
}

interface Loaded {
  program: Unpacking | undefined;
  /** The block, or the program's receiver and arguments. */
  own: Unpacking;
}

const DRAIN_CHECK_MS = 5;

const IDENTITY =
  '{"kind":"arrow","script":"","line":0,"column":0}\n(() => [{ make: () => (value) => value }, () => {}])';
const REHEARSAL = [Op.Root, Op.Make, 'function', 3, IDENTITY, undefined, undefined, Op.Step, 'anchor', 1, Op.Seen, 0];

const { nextTick } = process;
const turn = setImmediate;

/** A worker's life: set-up, then one call at a time. */
export class Session {
  state: 'starting' | 'idle' | 'running' | 'draining' | 'dead' = 'starting';
  /** Whether any block, or a setup, has had to wait for the event loop. */
  hasAwaited = false;
  #line: Line;
  readonly #remotes: Remotes;
  readonly #programs = new Map<number, Tape | Unpacking>();
  readonly #undo: (() => unknown)[];
  readonly #completion = new Completion((lacks) => this.#line.send({ type: 'lack', lacks }));
  #call: Call | undefined;
  #nextFilter: CheckpointFilter | undefined;

  constructor(line: Line) {
    this.#line = line;
    this.#remotes = new Remotes(line, () => this.#call);
    const guards = {
      uncaughtException: (error: unknown) => this.#die(crashError('an uncaught error', error)),
      unhandledRejection: (error: unknown) => this.#die(crashError('an unhandled rejection', error)),
      exit: (code: number) => this.#die(exitError(code)),
    };
    this.#undo = [watchTimers(), relayOutput((output) => line.send(output))];
    for (const [event, guard] of Object.entries(guards)) {
      process.on(event, guard as () => void);
      this.#undo.push(() => process.off(event, guard));
    }
  }

  note(note: NoteToWorker): void {
    switch (note.type) {
      case 'setup':
        process.argv = note.argv;
        return void this.#setUp(note.tape);
      case 'program':
        return void this.#programs.set(note.id, note.tape);
      case 'preload':
        return this.#preload(note.locators);
      case 'forget':
        return void this.#programs.delete(note.id);
      case 'environment':
        return setEnvironment(note.environment);
      case 'checkpoints':
        return void (this.#nextFilter = note);
      case 'remote':
        return this.#remotes.receive(note);
      case 'lack': {
        const options = { purpose: 'error', sharesMemory: this.#line.sharesMemory } as const;
        return this.#line.send({ type: 'supply', tape: packSupply(() => supplyFor(note.lacks), options) });
      }
      case 'supply':
        return this.#completion.supplied(note.tape);
      case 'quit':
        this.state = 'dead';
        for (const undo of this.#undo) undo();
        return this.#line.close();
    }
  }

  run(request: Request): void {
    this.state = 'running';
    const call: Call = {
      request,
      ledger: undefined,
      startedAt: 0,
      dueAt: Infinity,
      filter: this.#nextFilter,
      countdown: undefined,
      answer: undefined,
      endedAt: 0,
      removeGlobals: undefined,
    };
    this.#call = call;
    this.#nextFilter = undefined;

    this.#completion.receive(
      (needs) => this.#load(request, needs),
      (loaded) => this.#begin(call, this.#install(call, loaded)),
      (cause) => {
        const value = takeTouch() ?? asCaptureError(cause, 'the block could not be rebuilt in the worker', 'block');
        this.#reply(call, { status: Status.Failed, value }, Aftermath.Clean);
      },
    );
  }

  #begin(call: Call, block: () => unknown): void {
    const { request } = call;
    markResources();
    takeTouch();
    call.startedAt = now();
    call.dueAt = Math.min(call.startedAt + request.limitMs, request.endsAt + this.#line.clockShift);
    if (call.dueAt <= call.startedAt && request.limitMs > 0)
      return this.#reply(call, { status: Status.Skipped, value: undefined }, Aftermath.Clean);
    if (!this.#line.start(call.startedAt)) return void (this.state = 'dead');
    openBlockScope(this.#countdown);

    try {
      const value = block();
      if (isThenable(value)) this.#await(call, value);
      else call.answer = { status: Status.Value, value };
    } catch (value) {
      call.answer = { status: Status.Thrown, value };
    }
    this.#drainTicks();
    if (call.answer) this.#conclude(call);
    else this.hasAwaited = true;
  }

  /** Runs a call that nobody hears, so that the first real one does not have to compile the way there and back. */
  rehearse(): void {
    const line = this.#line;
    this.#line = MUTE_LINE;
    this.note({ type: 'program', id: Infinity, tape: REHEARSAL });
    this.run({
      type: 'request',
      tape: [Op.Root, 0, Op.Root, ''],
      limitMs: Infinity,
      endsAt: Infinity,
      program: Infinity,
    });
    this.#line = line;
  }

  /** Made only for a block that asks for its deadline. */
  readonly #countdown = (): Countdown => {
    const call = this.#call!;
    if (!call.countdown) {
      const byLimit = call.dueAt === call.startedAt + call.request.limitMs;
      call.countdown = new Countdown(
        byLimit ? call.request.limitMs : call.dueAt - call.startedAt,
        undefined,
        call.filter,
      );
      call.countdown.startedAt = call.startedAt;
      call.countdown.harden();
    }
    return call.countdown;
  };

  #unpack(tape: Tape, needs: Needs, known?: Ledger): Unpacking {
    return new Unpacking(tape, { needs, known, clockShift: this.#line.clockShift, remote: this.#remotes.open });
  }

  #preload(locators: string[]): void {
    try {
      for (const locator of locators) resolveReference(locator);
      for (const [id, tape] of this.#programs) {
        const needs: Needs = {};
        const program = Array.isArray(tape) && this.#unpack(tape, needs);
        if (program && !needs.missing && !needs.expected) this.#programs.set(id, program);
      }
    } catch {
      // The call that needs it will report it.
    }
  }

  #load({ program: id, tape }: Request, needs: Needs): Loaded {
    const kept = this.#programs.get(id);
    const program = Array.isArray(kept) ? this.#unpack(kept, needs) : kept;
    return { program, own: this.#unpack(tape, needs, program?.ledger) };
  }

  #install(call: Call, { program, own: { roots, ledger, globals } }: Loaded): () => unknown {
    if (program) this.#programs.set(call.request.program, program);
    call.ledger = ledger;
    const needed =
      program?.globals && globals ? new Map([...globals, ...program.globals]) : (program?.globals ?? globals);
    if (needed) call.removeGlobals = installGlobals(needed, needed === program?.globals);
    const fn = (program ? program.roots[0] : roots.pop()) as AnyFunction;
    const receiver = roots.shift();
    return () => Reflect.apply(fn, receiver, roots);
  }

  #await(call: Call, promise: PromiseLike<unknown>): void {
    const settle = (status: number, value: unknown): void => {
      call.answer = { status, value };
      nextTick(() => {
        // If this tick is part of the block's first drain, `run` concludes the call.
        if (this.#call !== call || this.#isDraining) return;
        this.#drainTicks();
        this.#conclude(call);
        this.#line.resume();
      });
    };
    Promise.resolve(promise).then(
      (value) => settle(Status.Value, value),
      (error) => settle(Status.Thrown, error),
    );
  }

  #isDraining = false;

  /** What a block has queued as microtasks is its own work, and is charged to it. */
  #drainTicks(): void {
    this.#isDraining = true;
    // An error from a tick must reach Node uncaught: only then does Node repair its stack of async ids.
    runTicks();
    this.#isDraining = false;
  }

  #conclude(call: Call): void {
    if (this.#call !== call) return;
    const isFirstLook = call.endedAt === 0;
    if (isFirstLook) call.endedAt = now();
    const leftovers = findLeftovers();
    if (leftovers === 'io' && isFirstLook && call.endedAt + DRAIN_CHECK_MS < call.dueAt) {
      // The request that woke the block is still listed, and a handle takes a turn to close.
      return void turn(() => turn(() => nextTick(() => (this.#conclude(call), this.#line.resume()))));
    }
    const touch = takeTouch();
    let answer = call.answer!;
    if (touch) answer = { status: Status.Failed, value: touch };
    else if (call.endedAt >= call.dueAt) answer = { status: Status.Late, value: undefined };
    this.#reply(call, answer, leftovers === 'none' ? Aftermath.Clean : Aftermath.Leftovers);
  }

  #reply(call: Call, answer: Answer, aftermath: number): void {
    this.#call = undefined;
    openBlockScope(undefined);
    deadlineAlarms.clear();
    this.#remotes.endCall();
    if (!this.#line.finish()) return void (this.state = 'dead');

    const { status, parcel } = packAnswer(answer, call.ledger, this.#line.sharesMemory);
    const ranMs = call.startedAt === 0 ? 0 : (call.endedAt || now()) - call.startedAt;
    this.#line.reply({ type: 'reply', tape: parcel.tape, status, aftermath, ranMs }, parcel.movable);

    call.removeGlobals?.();
    if (call.request.program === Plain.BlockUsingEnvironment) restoreEnvironment();
    this.state = aftermath === Aftermath.Clean ? 'idle' : aftermath === Aftermath.Dead ? 'dead' : 'draining';
    if (this.state === 'draining') this.#watchLeftovers();
  }

  #watchLeftovers(): void {
    chores.after(DRAIN_CHECK_MS, () => {
      if (this.state !== 'draining') return;
      if (findLeftovers() !== 'none') return this.#watchLeftovers();
      restoreEnvironment();
      this.state = 'idle';
      this.#line.send({ type: 'drained' });
    });
  }

  async #setUp(tape: Tape | undefined): Promise<void> {
    try {
      if (tape) {
        this.hasAwaited = true;
        const before = { ...process.env };
        const { roots, globals } = await new Promise<Unpacking>((resolve, reject) =>
          this.#completion.receive((needs) => this.#unpack(tape, needs), resolve, reject),
        );
        if (globals) installGlobals(globals, false);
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
    this.#line.send({ type: 'ready' });
  }

  #die(error: unknown): void {
    if (this.state === 'dead') return;
    const answer = { status: Status.Failed, value: takeTouch() ?? error };
    if (this.#call) return this.#reply(this.#call, answer, Aftermath.Dead);
    this.state = 'dead';
    this.#line.send({ type: 'broken', tape: packAnswer(answer, undefined, this.#line.sharesMemory).parcel.tape });
  }
}
