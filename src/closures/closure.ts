import { evaluateInside } from '../inspect/frames.ts';
import { findScope, type ScopeSnapshot } from '../inspect/internals.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { openVariable, readCell } from './cells.ts';
import { snapshotOf } from './moment.ts';
import { noteSite, siteOf, type Site } from './sites.ts';
import { Variable } from './variable.ts';

/** What has been learnt of one function object. It lasts as long as the function does. */
export class Closure {
  readonly fn: object;
  readonly site: Site;
  /** Those of its free names that are not globals. */
  readonly variables = new Map<string, Variable>();
  /** How many scopes lie around it. It is 0 if it names nothing from outside. */
  readonly scopeCount: number;
  #receiver: { value: unknown } | undefined;

  constructor(fn: object, site: Site, knownScopes?: ScopeSnapshot[], receiver?: { value: unknown }) {
    this.fn = fn;
    this.site = site;
    this.#receiver = receiver;
    const free = site.syntax?.free ?? [];
    const scopes = free.length > 0 ? (knownScopes ?? snapshotOf(fn)?.scopes ?? []) : [];
    this.scopeCount = scopes.length;
    for (const { name } of free) {
      const index = findScope(scopes, name);
      const enclosing = this.#readEnclosingFunction(name, index, scopes);
      if (enclosing) this.variables.set(name, Variable.constant(fn, site, name, enclosing));
      else if (index >= 0)
        this.variables.set(name, new Variable(fn, site, name, scopes.length - 1 - index, scopes[index]!));
    }
  }

  /** V8's scopes leave out the name of a function expression, so that is read from inside. */
  #readEnclosingFunction(name: string, index: number, scopes: ScopeSnapshot[]): object | undefined {
    const { fn, site } = this;
    if (name === site.syntax!.ownName?.name || site.isNodes || inspectorRefusal()) return undefined;
    const isLikely =
      index < 0 ? !(name in globalThis) : scopes.some(({ description }) => description === `Closure (${name})`);
    const cell = site.namesEnclosingFunction(name, isLikely) ? openVariable(fn, name, true) : undefined;
    const value = cell && readCell(cell);
    return typeof value === 'function' ? value : undefined;
  }

  get usesOuterThis(): boolean {
    const { syntax } = this.site;
    return syntax?.kind === 'arrow' && syntax.thisUse !== undefined;
  }

  /** An arrow's `this`. Gives `undefined` if that cannot be read. The next call's block most likely comes from the same place. */
  readReceiver(isBlock = false): { value: unknown } | undefined {
    return (this.#receiver ??= evaluateInside(this.fn, 'this', { place: isBlock ? this.site : undefined }));
  }
}

const closures = new WeakMap<object, Closure>();

export const isClosureKnown = (fn: object): boolean => closures.has(fn);

/** For a function that has been read in another way. Each scope needs only the variables that the function names. */
export function adoptClosure(fn: object, site: Site, scopes: ScopeSnapshot[], receiver: { value: unknown }): void {
  noteSite(fn, site);
  closures.set(fn, new Closure(fn, site, scopes, receiver));
}

/** Gives `undefined` for a native or bound function, and where there is no inspector. */
export function closureOf(fn: object): Closure | undefined {
  let closure = closures.get(fn);
  const site = closure ? undefined : siteOf(fn);
  if (site) closures.set(fn, (closure = new Closure(fn, site)));
  return closure;
}
