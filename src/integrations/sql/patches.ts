import { checkBoolean, checkOptions, type AnyFunction, type Check } from '../../base/checks.ts';

export interface PatchOptions {
  /** Clear the enclosing deadlines after a successful `COMMIT`, so that work which is saved is not reported as failed. */
  clearOnCommit?: boolean | undefined;
}

export type Undo = () => void;

/** One call of a patch function. */
export interface Claim {
  readonly clearOnCommit?: boolean | undefined;
  readonly pooler?: boolean | undefined;
}

/** `rules` are for the options that only this driver has. */
export function readClaim(options: Claim | undefined, rules?: Record<string, Check>): Claim {
  checkOptions(options, { clearOnCommit: checkBoolean, ...rules });
  return { clearOnCommit: options?.clearOnCommit, pooler: options?.pooler };
}

/** An option is on while any claim asks for it. */
export function isClaimed(claims: ReadonlySet<Claim>, option: keyof Claim): boolean {
  return [...claims].some((claim) => claim[option]);
}

/** Replaces a method of one object. If something else has wrapped it since, the undo leaves a plain pass-through. */
export function replaceMethod<T extends object, K extends keyof T>(
  target: T,
  key: K,
  make: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
): Undo {
  const before = Object.getOwnPropertyDescriptor(target, key);
  const original = (target[key] as AnyFunction).bind(target);
  let active = make(original as NonNullable<T[K]>) as AnyFunction;
  const value = (...args: never[]): unknown => active(...args);
  Object.defineProperty(target, key, { value, writable: true, configurable: true, enumerable: !!before?.enumerable });
  return () => {
    active = original;
    if (target[key] !== value) return;
    if (before) Object.defineProperty(target, key, before);
    else Reflect.deleteProperty(target, key);
  };
}

/** Patches each object once, however many claims it has, so that they can be undone in any order. */
export class Patches<T extends object> {
  readonly #applied = new WeakMap<T, { claims: Set<Claim>; undo: Undo }>();
  readonly #install: (target: T, claims: ReadonlySet<Claim>) => Undo;

  constructor(install: (target: T, claims: ReadonlySet<Claim>) => Undo) {
    this.#install = install;
  }

  add(target: T, claim: Claim): Undo {
    const claims = this.#applied.get(target)?.claims ?? new Set();
    if (claims.size === 0) this.#applied.set(target, { claims, undo: this.#install(target, claims) });
    claims.add(claim);
    return () => this.remove(target, claim);
  }

  remove(target: T, claim: Claim): void {
    const patch = this.#applied.get(target);
    if (patch?.claims.delete(claim) && patch.claims.size === 0) patch.undo();
  }
}
