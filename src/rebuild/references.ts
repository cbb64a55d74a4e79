import { fileURLToPath } from 'node:url';
import { ownNames } from '../base/made.ts';
import { readClosure, type ScopeSnapshot } from '../inspect/internals.ts';
import { hostRequire, importSync, loadedFiles } from '../inspect/modules.ts';
import { takeStep } from '../inspect/steps.ts';
import { intrinsics, type Locator } from '../pipe/tape.ts';
import { setStateAside } from './package-states.ts';

const resolved = new Map<string, unknown>();

/** Many locators lead through one function. */
const scopesRead = new Map<object, ScopeSnapshot[]>();

function scopesOf(fn: object): ScopeSnapshot[] {
  if (!scopesRead.has(fn)) scopesRead.set(fn, readClosure(fn)?.scopes ?? []);
  return scopesRead.get(fn)!;
}

/** A scope may hold the application's objects. */
export function forgetScopes(): void {
  if (scopesRead.size > 0) scopesRead.clear();
}

function load({ from, module, entry }: Omit<Locator, 'steps'>): unknown {
  if (entry) load(entry);
  switch (from) {
    case 'global':
      return globalThis;
    case 'intrinsic':
      return intrinsics();
    case 'own':
      return ownNames;
    case 'builtin':
      return process.getBuiltinModule(module);
    case 'require':
      loadedFiles.add(module);
      return hostRequire()(module);
    case 'import':
      loadedFiles.add(fileURLToPath(module));
      return importSync(module);
    case 'recipe':
      return (JSON.parse(module) as Locator[]).map(load);
  }
}

/**
 * Loads what a locator leads to on this side. Throws if its module does not load. With `isFresh`, the way is one through
 * a package that nothing has changed, and `restoreState` must follow.
 */
export function resolveReference(json: string, isFresh = false): unknown {
  let value = resolved.get(json);
  if (value === undefined) {
    const locator = JSON.parse(json) as Locator;
    if (isFresh) setStateAside();
    value = locator.steps.reduce((from, step) => takeStep(from, step, scopesOf, resolveReference), load(locator));
    resolved.set(json, value);
  }
  return value;
}

/** A copy takes the place of what a locator does not lead to on this side. */
export function keepReference(json: string, copy: unknown): void {
  resolved.set(json, copy);
}
