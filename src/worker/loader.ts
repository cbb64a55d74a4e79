import type { AnyFunction } from '../base/checks.ts';
import { ClosureWatch } from '../mirror/closure-watch.ts';
import { KeptCopy } from '../mirror/kept-copy.ts';
import type { Ledger } from '../pipe/ledger.ts';
import type { Request } from '../pipe/messages.ts';
import type { Tape } from '../pipe/tape.ts';
import { applyState, exposeState, repairState, restoreState } from '../rebuild/package-states.ts';
import { resolveReference } from '../rebuild/references.ts';
import { Unpacking, type Needs, type UnpackOptions } from '../rebuild/unpack.ts';
import type { Channel } from './channel.ts';
import { installGlobals } from './surroundings.ts';

export interface Loaded {
  program: Unpacking | undefined;
  copy: KeptCopy | undefined;
  /** The block, or the program's receiver and arguments. */
  own: Unpacking;
}

/** A block, ready to be called. */
export interface Installed {
  block(): unknown;
  /** Runs `work` with the stores that the call's `AsyncLocalStorage`s had. */
  withStores(work: () => unknown): unknown;
  ledger: Ledger | undefined;
  closures: ClosureWatch;
  removeGlobals: (() => void) | undefined;
}

function runWith([first, ...others]: NonNullable<Unpacking['stores']>, work: () => unknown): unknown {
  return first ? first[0].run(first[1], () => runWith(others, work)) : work();
}

/** Turns requests into blocks, and keeps the programs and the baselines that they need. */
export class Loader {
  /** A program is rebuilt when it is first needed. */
  readonly programs = new Map<number, Tape | Unpacking>();
  /** So is a baseline's copy, and again if a block has spoilt it. */
  readonly baselines = new Map<number, { tape: Tape; copy?: KeptCopy | undefined }>();
  /** The baseline whose copy the last call may have changed. */
  #used: { copy?: KeptCopy | undefined } | undefined;
  readonly #programWatches = new WeakMap<Unpacking, ClosureWatch>();
  #lastProgram: Unpacking | undefined;
  readonly #channel: Channel;
  readonly #remotes: Pick<UnpackOptions, 'remote' | 'log'>;

  constructor(channel: Channel, remotes: Pick<UnpackOptions, 'remote' | 'log'>) {
    this.#channel = channel;
    this.#remotes = remotes;
  }

  unpack(tape: Tape, needs: Needs, earlier?: Unpacking): Unpacking {
    return new Unpacking(tape, this.#options(needs, earlier));
  }

  preload(locators: string[]): void {
    try {
      for (const locator of locators) resolveReference(locator, true);
      restoreState();
      for (const [id, tape] of this.programs) {
        const needs: Needs = {};
        const program = Array.isArray(tape) && this.unpack(tape, needs);
        if (program && !needs.missing) this.programs.set(id, program);
      }
      for (const baseline of this.baselines.values()) {
        const needs: Needs = {};
        const copy = baseline.copy ?? this.#copy(baseline.tape, needs);
        if (needs.missing) continue;
        baseline.copy = copy;
        // Opening a package's variables takes the debugger, which the first call should not wait for.
        this.#bringState(copy.unpacking, undefined);
      }
    } catch {
      // The call that needs it will report it.
    }
  }

  /** Keeps nothing, since it is done again if something was lacking. */
  load(request: Request, needs: Needs): Loaded {
    const kept = this.programs.get(request.program);
    const program = Array.isArray(kept) ? this.unpack(kept, needs) : kept;
    const baseline = (this.#used = this.baselines.get(request.baseline));
    const copy = baseline && (baseline.copy ?? this.#copy(baseline.tape, needs));
    copy?.beforeCall();
    const own = this.unpack(request.tape, needs, program ?? copy?.unpacking);
    // A program's state lasts from call to call, and so does what it changes in its packages.
    if (!program || program !== this.#lastProgram || own.state) this.#bringState(program ?? copy?.unpacking, own);
    this.#lastProgram = own.state ? undefined : program;
    return { program, copy, own };
  }

  install(request: Request, { program, copy, own }: Loaded): Installed {
    const { roots, ledger, globals, stores } = own;
    exposeState();
    if (program) this.programs.set(request.program, program);
    if (this.#used) this.#used.copy = copy;
    const needed =
      program?.globals && globals ? new Map([...globals, ...program.globals]) : (program?.globals ?? globals);
    const fn = (program ? program.roots[0] : roots.pop()) as AnyFunction;
    const receiver = roots.shift();
    if (program && !this.#programWatches.has(program)) this.#programWatches.set(program, new ClosureWatch(program, fn));
    const earlier = program ? this.#programWatches.get(program) : copy;
    const closures =
      program && own.values.length === 0 ? (earlier as ClosureWatch) : new ClosureWatch(own, fn, earlier);
    return {
      block: () => Reflect.apply(fn, receiver, roots),
      withStores: (work) => (stores ? runWith(stores, work) : work()),
      ledger,
      closures,
      removeGlobals: needed && installGlobals(needed, needed === program?.globals),
    };
  }

  /** Undoes what the last call has done to its baseline's copy. Nothing of that call may still be running. */
  restore(): void {
    if (this.#used?.copy?.restore() === false) this.#used.copy = undefined;
    if (this.#used?.copy?.unpacking.state) repairState();
    this.#used = undefined;
  }

  #bringState(kept: Unpacking | undefined, own: Unpacking | undefined): void {
    const state = kept?.state && own?.state ? new Map([...kept.state, ...own.state]) : (kept?.state ?? own?.state);
    if (state) applyState([...state.values()]);
  }

  #copy(tape: Tape, needs: Needs): KeptCopy {
    return new KeptCopy(tape, this.#options(needs));
  }

  #options(needs: Needs, earlier?: Unpacking): UnpackOptions {
    const { clockShift } = this.#channel;
    const { remote, log } = this.#remotes;
    return { needs, known: earlier?.ledger, kept: earlier?.values, clockShift, remote, log };
  }
}
