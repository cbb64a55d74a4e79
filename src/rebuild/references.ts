import { fileURLToPath } from 'node:url';
import { ownNames } from '../base/made.ts';
import { findScope, readClosure, readVariable } from '../inspect/internals.ts';
import { hostRequire, importSync, loadedFiles } from '../inspect/modules.ts';
import { intrinsics, type Locator } from '../pipe/tape.ts';

const resolved = new Map<string, unknown>();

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
  const scopes = typeof value === 'function' ? (readClosure(value)?.scopes ?? []) : [];
  const scope = scopes[findScope(scopes, step.variable)];
  return scope && readVariable(scope, step.variable);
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
