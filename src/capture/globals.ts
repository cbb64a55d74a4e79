import { Op } from '../pipe/tape.ts';
import { WHOLE, type Use } from '../syntax/use.ts';
import { isAddedGlobal } from '../packages/builtins.ts';
import type { Packing } from './walk.ts';

/** The globals that the application added, as far as copied code names them. */
export class Globals {
  readonly #packing: Packing;
  readonly #reached = new Set<Use>();

  constructor(packing: Packing) {
    this.#packing = packing;
  }

  /** Code uses a name that is in none of its scopes. */
  name(name: string, use: Use): void {
    const packing = this.#packing;
    if (name === 'globalThis' || name === 'global') return this.reach(use);
    if (name === 'process') packing.usesEnvironment = true;
    if (isAddedGlobal(name)) this.#write(name, use);
  }

  #write(name: string | symbol, use: Use): void {
    const packing = this.#packing;
    if (packing.options.purpose !== 'call') return;
    packing.later(packing.holder, () => {
      packing.tape.push(Op.Step, 'global', 2);
      packing.write(name);
      packing.write(Reflect.get(globalThis, name), { variable: String(name) }, use);
    });
  }

  /** Code holds the global object itself. */
  reach(use: Use): void {
    const packing = this.#packing;
    if (this.#reached.has(use)) return;
    this.#reached.add(use);
    this.watch();
    for (const [name, member] of use.members) this.name(name, member);
    if (!use.whole) return;
    packing.usesEnvironment = true;
    for (const name of Object.keys(globalThis)) this.name(name, WHOLE);
    for (const symbol of Object.getOwnPropertySymbols(globalThis)) {
      if (Object.getOwnPropertyDescriptor(globalThis, symbol)!.enumerable) this.#write(symbol, WHOLE);
    }
  }

  /** Code may add globals, which the next call must not see. */
  watch(): void {
    const packing = this.#packing;
    packing.later(packing.holder, () => packing.tape.push(Op.Step, 'watchGlobals', 0));
  }
}
