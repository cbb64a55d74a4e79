import QuickLRU from 'quick-lru';
import type { AnyFunction } from '../base/checks.ts';
import { learningMs, packagesLearnt } from '../base/learning.ts';
import { now } from '../base/time.ts';
import { pack, packPrimitives, type Parcel } from '../capture/pack.ts';
import type { Key } from '../capture/trail.ts';
import type { PackOptions } from '../capture/writer.ts';
import { packBlock } from '../mirror/pack-block.ts';
import { newKeptTape, type Environment, type KeptTape } from '../pipe/messages.ts';
import { analyse, sourceOf } from '../syntax/analyse.ts';
import { noteCapture, placeOf, watchScheduler, type Place } from './slow-capture.ts';

const NO_ARGUMENTS: unknown[] = [];
const unnamed = (): Key => undefined;
const argumentKeys: Key[] = [{ variable: 'this' }];
const nameArgument = (index: number): Key => argumentKeys[index] ?? { variable: `arguments[${index - 1}]` };

const warned = new QuickLRU<string, true>({ maxSize: 1000 });
let lastEnvironment: Environment | undefined;
let lastCount = 0;

/** Gives the same object for as long as nothing has changed, so that a worker need not be told again. */
function readEnvironment(): Environment {
  const { env } = process;
  // Twice as fast as `Object.keys`, which asks after each variable.
  const names = Object.getOwnPropertyNames(env);
  const cwd = process.cwd();
  const last = lastEnvironment?.variables;
  const isSame =
    last &&
    lastEnvironment!.cwd === cwd &&
    names.length === lastCount &&
    names.every((name) => last[name] === env[name]);
  if (!isSame) [lastEnvironment, lastCount] = [{ variables: { ...env }, cwd }, names.length];
  return lastEnvironment!;
}

export interface PackedProgram {
  parcel: Parcel;
  kept: KeptTape;
  environment: Environment | undefined;
}

/** All that a call takes from the calling thread, as it was at the call. */
export interface Snapshot {
  /** The block; or the program's receiver and arguments. */
  parcel: Parcel;
  program: PackedProgram | undefined;
  baseline: KeptTape | undefined;
  environment: Environment | undefined;
}

const environmentFor = (parcel: Parcel): Environment | undefined =>
  parcel.usesEnvironment ? readEnvironment() : undefined;

const formOf = (sharesMemory: boolean, autoCheck = false): number => (sharesMemory ? 0 : 1) + (autoCheck ? 2 : 0);

/** A function that is captured once, and sent once to each worker. */
export class Program {
  readonly fn: AnyFunction;
  readonly place: Place;
  #usesThis: boolean | undefined;
  /** By `formOf`. */
  readonly #forms: (PackedProgram | undefined)[] = [];

  constructor(fn: AnyFunction) {
    this.fn = fn;
    this.place = placeOf(fn);
  }

  /** Otherwise the receiver is left behind: it may be a module, or any large object that merely holds the function. */
  get usesThis(): boolean {
    if (this.#usesThis === undefined) {
      const syntax = analyse(sourceOf(this.fn));
      this.#usesThis = syntax?.kind !== 'arrow' && syntax?.thisUse !== undefined;
    }
    return this.#usesThis;
  }

  packed(sharesMemory: boolean, autoCheck: boolean | undefined): PackedProgram | undefined {
    return this.#forms[formOf(sharesMemory, autoCheck)];
  }

  pack(options: PackOptions): PackedProgram {
    return (this.#forms[formOf(options.sharesMemory, options.autoCheck)] ??= this.#pack(options));
  }

  #pack(options: PackOptions): PackedProgram {
    const parcel = pack([this.fn], unnamed, { ...options, entry: { fn: this.fn, mayAssign: true } });
    parcel.trail = undefined;
    return { parcel, kept: newKeptTape(parcel.tape), environment: environmentFor(parcel) };
  }
}

/** What a call is to run: a block, or a program with its arguments. */
export class Payload {
  readonly fn: AnyFunction;
  readonly program: Program | undefined;
  /** Set when it may be sent more than once, so that its buffers must not be moved. */
  isRepeated = false;
  /** How long taking the snapshot held this thread. */
  captureMs = 0;
  readonly #receiverAndArguments: unknown[];
  #snapshot: Snapshot | undefined;

  constructor(work: AnyFunction | Program, receiverAndArguments = NO_ARGUMENTS) {
    this.program = typeof work === 'function' ? undefined : work;
    this.fn = typeof work === 'function' ? work : work.fn;
    this.#receiverAndArguments = receiverAndArguments;
  }

  runHere(): unknown {
    return Reflect.apply(this.fn, this.#receiverAndArguments[0], this.#receiverAndArguments.slice(1));
  }

  snapshot(
    sharesMemory: boolean,
    { blocking, deadline, autoCheck }: Pick<PackOptions, 'blocking' | 'deadline' | 'autoCheck'>,
  ): Snapshot {
    return (this.#snapshot ??=
      this.#ofPrimitives(sharesMemory, autoCheck) ??
      this.#timeCapture({ purpose: 'call', sharesMemory, blocking, deadline, autoCheck }));
  }

  /** The hot path, which takes less time than a look at the clock. */
  #ofPrimitives(sharesMemory: boolean, autoCheck: boolean | undefined): Snapshot | undefined {
    const program = this.program?.packed(sharesMemory, autoCheck);
    if (program?.parcel.storages) return undefined;
    const parcel = program && packPrimitives(this.#receiverAndArguments, program.parcel.ledger);
    return parcel && { parcel, program, baseline: undefined, environment: program.environment };
  }

  #timeCapture(options: PackOptions): Snapshot {
    const place = this.program?.place ?? placeOf(this.fn);
    watchScheduler(place);
    const startedAt = now();
    const learntBefore = learningMs();
    const packagesBefore = packagesLearnt();
    try {
      const snapshot = this.#capture(options);
      const { parcel } = snapshot;
      // The call that first reaches a package also reads its functions for the first time, whatever its place has done before.
      const ms = packagesLearnt() > packagesBefore ? 0 : now() - startedAt - (learningMs() - learntBefore);
      noteCapture(place, ms, parcel.trail);
      parcel.trail = undefined;
      return snapshot;
    } finally {
      this.captureMs = now() - startedAt;
    }
  }

  #capture(options: PackOptions): Snapshot {
    if (!this.program) {
      options.entry = { fn: this.fn, mayAssign: false };
      const { parcel, baseline } = packBlock(this.fn, options);
      return { parcel, program: undefined, baseline, environment: environmentFor(parcel) };
    }
    const program = this.program.pack(options);
    options.known = program.parcel.ledger;
    options.carried = program.parcel;
    const parcel = pack(this.#receiverAndArguments, nameArgument, options);
    return { parcel, program, baseline: undefined, environment: program.environment };
  }

  /** For a block that returned nothing: if it changed a captured object, that was most likely its whole point. */
  warnOfLostWrite(): void {
    const changed = this.#snapshot?.parcel.changed;
    if (!changed || warned.has(sourceOf(this.fn))) return;
    warned.set(sourceOf(this.fn), true);
    process.emitWarning(
      `a block changes "${changed}" and returns nothing. It changed a copy, in the worker: return what you need.`,
      {
        code: 'HARDSTOP_LOST_WRITE',
      },
    );
  }
}
