// A package that has been in use has more than the same package freshly loaded: it may fill a prototype when the first
// instance is made, or keep functions in its state. What a tape expects, and this side lacks, is asked for, once.
import type { Lack } from '../pipe/messages.ts';
import { isUnset, type Tape } from '../pipe/tape.ts';
import { keepReference, resolveReference } from './references.ts';
import { Unpacking, type Needs } from './unpack.ts';

const satisfied = new WeakMap<object, string>();

function lacksIn({ missing = [], expected = [] }: Needs): Lack[] {
  const lacks: Lack[] = missing.map((locator) => ({ locator }));
  for (const [holder, locator, json] of expected) {
    if (satisfied.get(holder) === json || !Object.isExtensible(holder)) continue;
    const keys = (JSON.parse(json) as string[]).filter((key) => isUnset(holder, key));
    if (keys.length > 0) lacks.push({ locator, keys });
    else satisfied.set(holder, json);
  }
  return lacks;
}

/** On the side that has them: for each lack, the value itself, or an object with the members that were asked for. */
export function supplyFor(lacks: Lack[]): unknown[] {
  return lacks.map(({ locator, keys }) => {
    const value = resolveReference(locator);
    const members = keys?.map((key) => [key, Object.getOwnPropertyDescriptor(value, key) ?? { value: undefined }]);
    return members ? Object.defineProperties({}, Object.fromEntries(members)) : value;
  });
}

function apply({ locator, keys }: Lack, supplied: unknown): void {
  if (!keys) return keepReference(locator, supplied);
  const holder = resolveReference(locator) as object;
  for (const [key, descriptor] of Object.entries(Object.getOwnPropertyDescriptors(supplied))) {
    if (isUnset(holder, key)) Reflect.defineProperty(holder, key, descriptor);
  }
}

export class Completion {
  readonly #ask: (lacks: Lack[]) => void;
  #pending: { lacks: Lack[]; retry(): void } | undefined;

  constructor(ask: (lacks: Lack[]) => void) {
    this.#ask = ask;
  }

  /** Calls `done` with what `read` gives: at once if nothing is lacking, and otherwise after a second reading. */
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
    const lacks = mayAsk && (needs.missing ?? needs.expected) ? lacksIn(needs) : undefined;
    if (!lacks?.length) return done(result!);
    this.#pending = { lacks, retry: () => this.receive(read, done, failed, false) };
    this.#ask(lacks);
  }

  /** Without a tape, the other side has gone. What is still lacking then fails where it is touched. */
  supplied(tape?: Tape): void {
    const pending = this.#pending;
    if (!pending) return;
    try {
      const needs: Needs = {};
      const { roots } = new Unpacking(tape ?? [], { needs });
      // The supply may lack things in turn. It is then asked for again with them, since they may refer to one another.
      const isAsked = (lack: Lack): boolean =>
        pending.lacks.some(({ locator, keys }) => locator === lack.locator && !keys === !lack.keys);
      const more = lacksIn(needs).filter((lack) => !isAsked(lack));
      if (more.length > 0) return this.#ask((pending.lacks = [...pending.lacks, ...more]));
      roots.forEach((root, index) => apply(pending.lacks[index]!, root));
    } catch {
      // As if it had gone.
    }
    this.#pending = undefined;
    pending.retry();
  }
}
