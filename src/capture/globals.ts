import { Op } from '../pipe/tape.ts';
import { WHOLE, type Use } from '../syntax/use.ts';
import { siteOf } from '../closures/sites.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { isAddedGlobal, mayBeRunnersCopy } from '../packages/builtins.ts';
import type { Writer } from './writer.ts';

/** Some versions of Node have getters for these, and so do polyfills. */
const BROWSER_STATE = new Set(['navigator', 'localStorage', 'sessionStorage']);

function isApplications(name: string): boolean {
  const getter = BROWSER_STATE.has(name) && Object.getOwnPropertyDescriptor(globalThis, name)?.get;
  if (!getter) return isAddedGlobal(name);
  return !mayBeRunnersCopy(name) && !inspectorRefusal() && !siteOf(getter)?.isNodes;
}

/** The globals that the application added, as far as copied code names them. */
export class Globals {
  readonly #writer: Writer;
  readonly #reached = new Set<Use>();
  readonly #named = new Map<string, Set<Use>>();
  readonly #carried = new Set<string | symbol>();
  #isWatched = false;

  constructor(writer: Writer) {
    this.#writer = writer;
  }

  /** Code uses a name that is in none of its scopes. */
  name(name: string, use: Use): void {
    const writer = this.#writer;
    if (name === 'globalThis' || name === 'global') return this.reach(use);
    if (name === 'process') writer.requires.usesEnvironment = true;
    if (writer.recorder) this.#named.set(name, (this.#named.get(name) ?? new Set()).add(use));
    if (isApplications(name)) this.#write(name, use);
  }

  /** Globals are put in place for each call, so those that kept code names are looked for again. */
  repeat(kept: Globals): void {
    for (const [name, uses] of kept.#named) if (isApplications(name)) for (const use of uses) this.#write(name, use);
    for (const use of kept.#reached) this.reach(use);
    if (kept.#isWatched) this.watch();
  }

  /** A package's code names it. */
  carry(name: string | symbol): void {
    if (this.#carried.has(name)) return;
    this.#carried.add(name);
    this.#write(name, WHOLE);
  }

  #write(name: string | symbol, use: Use): void {
    const writer = this.#writer;
    if (writer.options.purpose !== 'call') return;
    writer.later(writer.holder, () => {
      writer.tape.push(Op.Step, 'global', 2);
      writer.write(name);
      writer.write(Reflect.get(globalThis, name), { variable: String(name) }, use);
    });
  }

  /** Code holds the global object itself. */
  reach(use: Use): void {
    const writer = this.#writer;
    if (this.#reached.has(use)) return;
    this.#reached.add(use);
    this.watch();
    for (const [name, member] of use.members) this.name(name, member);
    if (!use.whole) return;
    writer.requires.usesEnvironment = true;
    for (const name of Object.keys(globalThis)) this.name(name, WHOLE);
    for (const symbol of Object.getOwnPropertySymbols(globalThis)) {
      if (Object.getOwnPropertyDescriptor(globalThis, symbol)!.enumerable) this.#write(symbol, WHOLE);
    }
  }

  /** Code may add globals, which the next call must not see. */
  watch(): void {
    const writer = this.#writer;
    if (!this.#isWatched) writer.later(writer.holder, () => writer.tape.push(Op.Step, 'watchGlobals', 0));
    this.#isWatched = true;
  }
}
