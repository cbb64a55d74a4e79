import type { AnyFunction } from '../base/checks.ts';
import type { Ledger } from '../pipe/ledger.ts';
import type { Request } from '../pipe/messages.ts';
import type { Tape } from '../pipe/tape.ts';
import { resolveReference } from '../rebuild/references.ts';
import { Unpacking, type Needs } from '../rebuild/unpack.ts';
import type { Channel } from './channel.ts';
import { installGlobals } from './surroundings.ts';

export interface Loaded {
  program: Unpacking | undefined;
  /** The block, or the program's receiver and arguments. */
  own: Unpacking;
}

/** A block, ready to be called. */
export interface Installed {
  block(): unknown;
  ledger: Ledger | undefined;
  removeGlobals: (() => void) | undefined;
}

/** Turns requests into blocks, and keeps the programs that they call. */
export class Loader {
  /** A program is rebuilt when it is first needed. */
  readonly programs = new Map<number, Tape | Unpacking>();
  readonly #channel: Channel;
  readonly #remote: (id: number) => object;

  constructor(channel: Channel, remote: (id: number) => object) {
    this.#channel = channel;
    this.#remote = remote;
  }

  unpack(tape: Tape, needs: Needs, known?: Ledger): Unpacking {
    return new Unpacking(tape, { needs, known, clockShift: this.#channel.clockShift, remote: this.#remote });
  }

  preload(locators: string[]): void {
    try {
      for (const locator of locators) resolveReference(locator);
      for (const [id, tape] of this.programs) {
        const needs: Needs = {};
        const program = Array.isArray(tape) && this.unpack(tape, needs);
        if (program && !needs.missing && !needs.expected) this.programs.set(id, program);
      }
    } catch {
      // The call that needs it will report it.
    }
  }

  /** Changes nothing, since it is done again if something was lacking. */
  load({ program: id, tape }: Request, needs: Needs): Loaded {
    const kept = this.programs.get(id);
    const program = Array.isArray(kept) ? this.unpack(kept, needs) : kept;
    return { program, own: this.unpack(tape, needs, program?.ledger) };
  }

  install(request: Request, { program, own: { roots, ledger, globals } }: Loaded): Installed {
    if (program) this.programs.set(request.program, program);
    const needed =
      program?.globals && globals ? new Map([...globals, ...program.globals]) : (program?.globals ?? globals);
    const fn = (program ? program.roots[0] : roots.pop()) as AnyFunction;
    const receiver = roots.shift();
    return {
      block: () => Reflect.apply(fn, receiver, roots),
      ledger,
      removeGlobals: needed && installGlobals(needed, needed === program?.globals),
    };
  }
}
