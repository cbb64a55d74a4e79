import { fileURLToPath } from 'node:url';
import { ownNames } from '../base/made.ts';
import { openDirectly, openVariable } from '../closures/cells.ts';
import { lookUp, readClosure, type ScopeSnapshot } from '../inspect/internals.ts';
import { hostRequire, importSync, loadedFiles } from '../inspect/modules.ts';
import { intrinsics, type Locator } from '../pipe/tape.ts';
import { sourceOf } from '../syntax/analyse.ts';
import type { Cell } from '../syntax/factory.ts';

const resolved = new Map<string, unknown>();

/** Many locators lead through one function. */
const scopesRead = new Map<object, ScopeSnapshot[]>();

/** A scope may hold the application's objects. */
export function forgetScopes(): void {
  if (scopesRead.size > 0) scopesRead.clear();
}

function load({ from, module, entry }: Locator): unknown {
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
  }
}

function take(value: unknown, step: Locator['steps'][number]): unknown {
  if (value === undefined || value === null) return undefined;
  if (step === null) return Object.getPrototypeOf(value);
  if (typeof step === 'string') return (value as Record<string, unknown>)[step];
  if (typeof value !== 'function') return undefined;
  if (!scopesRead.has(value)) scopesRead.set(value, readClosure(value)?.scopes ?? []);
  return lookUp(scopesRead.get(value)!, step.variable);
}

/** Loads what a locator leads to on this side. Throws if its module does not load. */
export function resolveReference(json: string): unknown {
  let value = resolved.get(json);
  if (value === undefined) {
    const locator = JSON.parse(json) as Locator;
    resolved.set(json, (value = locator.steps.reduce(take, load(locator))));
  }
  return value;
}

/** A copy takes the place of what a locator does not lead to on this side. */
export function keepReference(json: string, copy: unknown): void {
  resolved.set(json, copy);
}

const cells = new WeakMap<object, Map<string, Cell | undefined>>();

/**
 * Opens a variable that one of a package's loaded functions has captured. If the other side has found `easySource` to open
 * directly, this side need not load a parser.
 */
export function openPackageVariable(fn: object, name: string, easySource: string | undefined): Cell | undefined {
  const opened = cells.get(fn) ?? new Map<string, Cell | undefined>();
  if (!opened.has(name))
    cells.set(
      fn,
      opened.set(name, sourceOf(fn) === easySource ? openDirectly(fn, name) : openVariable(fn, name, true)),
    );
  return opened.get(name);
}
