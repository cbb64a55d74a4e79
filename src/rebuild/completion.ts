// A locator may lead nowhere on this side: a setup may have changed the package, or a block on the other side may have. What a
// tape expects, and this side lacks, is asked for, once.
import type { Tape } from '../pipe/tape.ts';
import { forgetScopes, keepReference, resolveReference } from './references.ts';
import { Unpacking, type Needs } from './unpack.ts';

/** On the side that has it. */
export function supplyFor(locator: string): unknown {
  const value = resolveReference(locator);
  forgetScopes();
  return value;
}

export class Completion {
  readonly #ask: (wanted: string[]) => void;
  #pending: { wanted: string[]; retry(): void } | undefined;

  constructor(ask: (wanted: string[]) => void) {
    this.#ask = ask;
  }

  /** Calls `done` with what `read` gives: at once if nothing is lacking, and otherwise once that has come. */
  receive<T>(
    read: (needs: Needs) => T,
    done: (result: T) => void,
    failed: (error: unknown) => void,
    mayAsk = true,
  ): void {
    const needs: Needs = {};
    let result: T;
    try {
      result = read(needs);
    } catch (error) {
      if (!mayAsk || !needs.missing) return failed(error);
    }
    if (!mayAsk || !needs.missing) return done(result!);
    this.#pending = { wanted: needs.missing, retry: () => this.receive(read, done, failed, false) };
    this.#ask(needs.missing);
  }

  /** Without a tape, the other side has gone. What is still lacking then fails where it is touched. */
  supplied(tape?: Tape): void {
    const pending = this.#pending;
    if (!pending) return;
    try {
      const needs: Needs = {};
      const { roots } = new Unpacking(tape ?? [], { needs });
      // The supply may lack things in turn. It is then asked for again with them, since they may refer to one another.
      const more = needs.missing?.filter((locator) => !pending.wanted.includes(locator)) ?? [];
      if (more.length > 0) return this.#ask((pending.wanted = [...pending.wanted, ...more]));
      roots.forEach((root, index) => keepReference(pending.wanted[index]!, root));
    } catch {
      // As if it had gone.
    }
    this.#pending = undefined;
    pending.retry();
  }
}
