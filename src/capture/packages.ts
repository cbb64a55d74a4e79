// A package is loaded in the worker, so whatever belongs to it must cross as a reference. That covers more than its exports:
// its unexported classes, symbols and sentinels are found through the variables that its functions have captured.
import { realpathSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { types } from 'node:util';
import { readClosure, readVariable, UNINITIALISED } from '../inspect/internals.ts';
import { hostRequire, importSync } from '../inspect/modules.ts';
import { scriptById, scriptsMatching, type Script } from '../inspect/scripts.ts';
import type { Locator } from '../pipe/tape.ts';
import {
  addReference,
  explore,
  isModuleLike,
  rootReference,
  stepFrom,
  type Find,
  type Reference,
} from './references.ts';

/** Bounds the one-off search of a package's scopes, counted in variables. Reading a function costs about as much as 150. */
const SCOPE_BUDGET = 600_000;
const COST_OF_A_READ = 150;

const packages = new Map<string, Package>();

let applicationFolder: string | undefined;

const folderOf = (file: string): string =>
  /^.*[\\/]node_modules[\\/](?:@[^\\/]+[\\/])?[^\\/]+[\\/]/.exec(file)?.[0] ?? '';

/** An application that is itself installed as a package, as command-line tools are, is still the application. */
function findApplicationFolder(): string {
  try {
    return folderOf(realpathSync(process.argv[1]!));
  } catch {
    return '';
  }
}

export function packageOf(file: string): Package | undefined {
  const folder = folderOf(file);
  if (!folder || folder === (applicationFolder ??= findApplicationFolder())) return undefined;
  if (!packages.has(folder)) packages.set(folder, new Package(folder));
  return packages.get(folder);
}

/** Native functions do not tell where they come from. Returns whether any addon was new. */
export function indexAddons(): boolean {
  const { cache } = hostRequire();
  return Object.keys(cache)
    .filter((file) => file.endsWith('.node'))
    .map((file) => {
      const reference = rootReference({ from: 'require', module: file });
      const isNew = addReference(cache[file]!.exports, reference);
      explore([{ value: cache[file]!.exports, reference, depth: 0 }], {
        follows: (_find, _key, descriptor) => 'value' in descriptor,
      });
      return isNew;
    })
    .includes(true);
}

export class Package {
  readonly folder: string;
  /** Its weak collections, which may hold the private state of objects that it made. */
  readonly weak: object[] = [];
  readonly #indexed = new Set<number>();
  /** For each script, the names that its referenced functions can see. */
  readonly #visible = new Map<number, Set<string>>();
  #unread: Find[] = [];
  #entry: Locator | undefined;

  constructor(folder: string) {
    this.folder = folder;
  }

  /** Gives references to the exports of every loaded module, unless `script` has been covered. Returns whether it did. */
  indexExports(script?: Script): boolean {
    if (script ? this.#indexed.has(script.id) : this.#indexed.size > 0) return false;
    const finds: Find[] = [];
    const asUrl = pathToFileURL(this.folder).pathname;
    for (const each of scriptsMatching(asUrl.slice(asUrl.lastIndexOf('/node_modules/')))) {
      if (this.#indexed.has(each.id) || packageOf(each.file) !== this) continue;
      this.#indexed.add(each.id);
      const value = exportsOf(each);
      if (value === undefined) continue;
      const root = each.isModule
        ? ({ from: 'import', module: each.name } as const)
        : ({ from: 'require', module: each.file } as const);
      finds.push({ value, reference: rootReference({ ...root, entry: this.#entry }, this.folder), depth: 0 });
      this.#entry ??= { ...root, steps: [] };
    }
    if (script) this.#indexed.add(script.id);
    this.#explore(finds);
    return finds.length > 0;
  }

  /** Gives references to what the package's functions have captured. Returns whether there was any left to read. */
  indexScopes(): boolean {
    if (this.#unread.length === 0) return false;
    let budget = SCOPE_BUDGET;
    // The list grows as variables lead to more functions.
    for (const { value, reference } of this.#unread) {
      const closure = readClosure(value as object);
      budget -= COST_OF_A_READ;
      const script = closure && scriptById(closure.location.scriptId);
      if (!script || packageOf(script.file) !== this) continue;
      const visible = this.#visible.get(script.id) ?? new Set();
      this.#visible.set(script.id, visible);
      const finds: Find[] = [];
      const shadowed = new Set<string>();
      for (const scope of closure.scopes) {
        for (const variable of Object.keys(scope.object)) {
          budget--;
          const captured = readVariable(scope, variable);
          if (shadowed.has(variable) || captured === UNINITIALISED || variable === 'module' || variable === 'require')
            continue;
          shadowed.add(variable);
          visible.add(variable);
          const place = { script, location: closure.location };
          if (captured)
            finds.push({ value: captured, reference: { ...stepFrom(reference, { variable }), place }, depth: 1 });
        }
      }
      this.#explore(finds);
      if (budget < 0) break;
    }
    this.#unread = [];
    return true;
  }

  /** Whether a function that crosses by reference may see a variable of this name too. */
  shares(script: Script, name: string): boolean {
    return this.#visible.get(script.id)?.has(name) ?? false;
  }

  #explore(finds: Find[]): void {
    explore(finds, {
      // Other getters may load something, or warn.
      follows: ({ value }, _key, descriptor) => 'value' in descriptor || isModuleLike(value as object),
      onNew: (value: unknown, reference: Reference) => {
        if (typeof value === 'function' && !types.isProxy(value)) this.#unread.push({ value, reference, depth: 0 });
        else if (types.isWeakMap(value) || types.isWeakSet(value)) this.weak.push(value);
      },
    });
  }
}

function exportsOf(script: Script): unknown {
  if (!script.isModule) return hostRequire().cache[script.file]?.exports;
  try {
    return importSync(script.name);
  } catch {
    // A module that awaits at its top level cannot be loaded in one step, so its code is copied as the application's is.
    return undefined;
  }
}
