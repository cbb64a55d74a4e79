// A package that has been in use has more than the same package freshly loaded: it may fill a prototype when the first
// instance is made, or keep functions in its state. What a tape expects, and this side lacks, is asked for, once.
import type { Missing } from '../pipe/messages.ts';
import { isUnset, type Tape } from '../pipe/tape.ts';
import { forgetScopes, keepReference, resolveReference } from './references.ts';
import { Unpacking, type Needs } from './unpack.ts';

const satisfied = new WeakMap<object, string>();

export function missingIn({ missing = [], expected = [] }: Needs): Missing[] {
  const wanted: Missing[] = missing.map((locator) => ({ locator }));
  for (const [holder, locator, json] of expected) {
    if (satisfied.get(holder) === json || !Object.isExtensible(holder)) continue;
    const keys = (JSON.parse(json) as string[]).filter((key) => isUnset(holder, key));
    if (keys.length > 0) wanted.push({ locator, keys });
    else satisfied.set(holder, json);
  }
  return wanted;
}

/** On the side that has them: for each lack, the value itself, or an object with the members that were asked for. */
export function supplyFor(wanted: Missing[]): unknown[] {
  return wanted.map(({ locator, keys }) => {
    const value = resolveReference(locator);
    forgetScopes();
    const members = keys?.map((key) => [key, Object.getOwnPropertyDescriptor(value, key) ?? { value: undefined }]);
    return members ? Object.defineProperties({}, Object.fromEntries(members)) : value;
  });
}

function apply({ locator, keys }: Missing, supplied: unknown): void {
  if (!keys) return keepReference(locator, supplied);
  const holder = resolveReference(locator) as object;
  for (const [key, descriptor] of Object.entries(Object.getOwnPropertyDescriptors(supplied))) {
    if (isUnset(holder, key)) Reflect.defineProperty(holder, key, descriptor);
  }
}

export class Completion {
  readonly #ask: (wanted: Missing[]) => void;
  #pending: { wanted: Missing[]; retry(): void } | undefined;

  constructor(ask: (wanted: Missing[]) => void) {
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
    const wanted = mayAsk && (needs.missing ?? needs.expected) ? missingIn(needs) : undefined;
    if (!wanted?.length) return done(result!);
    // Members are given to objects that the first reading has found already.
    const retry = needs.missing ? (): void => this.receive(read, done, failed, false) : (): void => done(result!);
    this.#pending = { wanted, retry };
    this.#ask(wanted);
  }

  /** Without a tape, the other side has gone. What is still lacking then fails where it is touched. */
  supplied(tape?: Tape): void {
    const pending = this.#pending;
    if (!pending) return;
    try {
      const needs: Needs = {};
      const { roots } = new Unpacking(tape ?? [], { needs });
      // The supply may lack things in turn. It is then asked for again with them, since they may refer to one another.
      const isAsked = (each: Missing): boolean =>
        pending.wanted.some(({ locator, keys }) => locator === each.locator && !keys === !each.keys);
      const more = missingIn(needs).filter((each) => !isAsked(each));
      if (more.length > 0) return this.#ask((pending.wanted = [...pending.wanted, ...more]));
      roots.forEach((root, index) => apply(pending.wanted[index]!, root));
    } catch {
      // As if it had gone.
    }
    this.#pending = undefined;
    pending.retry();
  }
}
