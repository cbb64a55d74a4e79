// A package is loaded in the worker, so whatever belongs to it must cross as a reference. That covers more than its exports:
// its unexported classes, symbols and sentinels are found through the variables that its functions have captured.
import { realpathSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { isModuleLike, ownValue } from '../base/objects.ts';
import { readClosure, readVariable, UNINITIALISED } from '../inspect/internals.ts';
import { hostRequire, importSync, importTogether } from '../inspect/modules.ts';
import { scriptById, scriptsMatching, type Script } from '../inspect/scripts.ts';
import type { Locator } from '../pipe/tape.ts';
import { sourceOf } from '../syntax/analyse.ts';
import {
  addReference,
  explore,
  rootReference,
  referenceTo,
  rootOf,
  stepFrom,
  type Find,
  type PackageIndex,
  type Reference,
} from './references.ts';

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

const byScript = new WeakMap<Script, Package | undefined>();

export function packageOfScript(script: Script): Package | undefined {
  if (!byScript.has(script)) byScript.set(script, packageOf(script.file));
  return byScript.get(script);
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

/** What a search of this side's own, used package finds. Results cross by it, and so does a package that cannot be surveyed. */
export class Package implements PackageIndex {
  readonly folder: string;
  readonly weak: object[] = [];
  readonly functions: object[] = [];
  /** Its maps, where it may keep the objects that it interns. */
  readonly maps: Map<unknown, unknown>[] = [];
  readonly #indexed = new Set<number>();
  /** For each script, the names that its referenced functions can see. */
  readonly #visible = new Map<number, Set<string>>();
  /** A few functions from each module, whose scopes are searched first. */
  readonly #gateways: object[] = [];
  readonly #searched = new WeakSet<object>();
  /** How many of the functions have had their scopes searched. */
  #read = 0;
  #entry: Locator | undefined;

  constructor(folder: string) {
    this.folder = folder;
  }

  /** Its loaded scripts, and those of them that can be loaded in one step, in the order in which they were. */
  listModules(): { scripts: Script[]; modules: Pick<Locator, 'from' | 'module'>[] } {
    const scripts = this.#listScripts();
    const loadable = new Map(scripts.filter((each) => exportsOf(each) !== undefined).map((each) => [each.name, each]));
    return { scripts, modules: [...loadable.values()].map(nameOfModule) };
  }

  /** Copies of its functions are compiled under its files' names too. */
  isModule(script: Script): boolean {
    return script.startLine === 0 && script.startColumn === 0 && exportsOf(script) !== undefined;
  }

  isSearched(script: Script | undefined): boolean {
    return this.#covers(script) && this.#read === this.functions.length;
  }

  /** Gives references to the exports of every loaded module, unless `script` has been covered. Returns whether it did. */
  indexExports(script?: Script): boolean {
    if (this.#covers(script)) return false;
    const finds: Find[] = [];
    const scripts = this.#listScripts().filter((each) => !this.#indexed.has(each.id));
    for (const each of scripts) {
      this.#indexed.add(each.id);
      const value = exportsOf(each);
      if (value === undefined) continue;
      const root = nameOfModule(each);
      finds.push({ value, reference: rootReference({ ...root, entry: this.#entry }, this.folder), depth: 0 });
      this.#entry ??= { ...root, steps: [] };
    }
    if (script) this.#indexed.add(script.id);
    const modules = finds.map(({ value }) => value);
    this.#explore(finds);
    this.#gateways.push(...modules.flatMap(firstFunctionsOf));
    return modules.length > 0;
  }

  /**
   * Gives references to what the package's functions have captured. Returns whether there was any left to read. If
   * `checkTime` throws, the next call goes on from there.
   */
  indexScopes(checkTime: () => void): boolean {
    if (this.#read === this.functions.length) return false;
    for (const fn of this.#gateways.splice(0))
      if (referenceTo(fn)?.owner === this.folder) this.#indexScopesOf(fn, referenceTo(fn)!);
    // The functions of one module mostly see the same variables, so those that show nothing new are read ever more thinly.
    const patience = new Map<object, { fruitless: number; skips: number }>();
    // The list grows as variables lead to more functions.
    while (this.#read < this.functions.length) {
      checkTime();
      const fn = this.functions[this.#read++]!;
      const reference = referenceTo(fn)!;
      const module = rootOf(reference);
      const state = patience.get(module) ?? { fruitless: 0, skips: 0 };
      patience.set(module, state);
      if (reference.owner !== this.folder || state.skips-- > 0) continue;
      state.fruitless = this.#indexScopesOf(fn, reference) ? 0 : state.fruitless + 1;
      state.skips = Math.floor(state.fruitless / 2);
    }
    return true;
  }

  shares(script: Script, name: string): boolean {
    return this.#visible.get(script.id)?.has(name) ?? false;
  }

  #listScripts(): Script[] {
    const asUrl = pathToFileURL(this.folder).pathname;
    const matching = scriptsMatching(asUrl.slice(asUrl.lastIndexOf('/node_modules/')));
    const scripts = matching.filter((each) => packageOfScript(each) === this);
    importTogether(scripts.filter(({ isModule }) => isModule).map(({ name }) => name));
    return scripts;
  }

  #covers(script: Script | undefined): boolean {
    return script ? this.#indexed.has(script.id) : this.#indexed.size > 0;
  }

  /** Returns whether it saw a name that is new to its script. */
  #indexScopesOf(fn: object, reference: Reference): boolean {
    if (this.#searched.has(fn)) return false;
    this.#searched.add(fn);
    const closure = readClosure(fn);
    const script = closure && scriptById(closure.location.scriptId);
    if (!script || packageOfScript(script) !== this) return false;
    const visible = this.#visible.get(script.id) ?? new Set();
    this.#visible.set(script.id, visible);
    const before = visible.size;
    const place = { script, location: closure.location, source: sourceOf(fn) };
    const finds: Find[] = [];
    const hidden = new Set(['module', 'require']);
    for (const scope of closure.scopes) {
      for (const variable of Object.keys(scope.object)) {
        if (hidden.has(variable)) continue;
        hidden.add(variable);
        visible.add(variable);
        const value = readVariable(scope, variable);
        if (!(isObject(value) || typeof value === 'symbol') || value === UNINITIALISED) continue;
        const through = stepFrom(reference, { variable });
        through.place = place;
        if (through.rank < (referenceTo(value)?.rank ?? Infinity)) finds.push({ value, reference: through, depth: 1 });
      }
    }
    this.#explore(finds);
    return visible.size > before;
  }

  #explore(finds: Find[]): void {
    explore(finds, {
      // Other getters may load something, or warn.
      follows: ({ value }, _key, descriptor) => 'value' in descriptor || isModuleLike(value as object),
      onNew: (value) => {
        if (typeof value === 'function' && !types.isProxy(value)) this.functions.push(value);
        else if (types.isWeakMap(value) || types.isWeakSet(value)) this.weak.push(value);
        else if (types.isMap(value)) this.maps.push(value);
      },
    });
  }
}

function firstFunctionsOf(exports: unknown): object[] {
  if (!isObject(exports) || types.isProxy(exports)) return [];
  const members = Object.keys(exports).map((key) =>
    types.isModuleNamespaceObject(exports) ? Reflect.get(exports, key) : ownValue(exports, key),
  );
  return [exports, ...members].filter((value) => typeof value === 'function').slice(0, 2);
}

const nameOfModule = ({ isModule, name, file }: Script): Pick<Locator, 'from' | 'module'> =>
  isModule ? { from: 'import', module: name } : { from: 'require', module: file };

function exportsOf(script: Script): unknown {
  if (!script.isModule) return hostRequire().cache[script.file]?.exports;
  try {
    return importSync(script.name);
  } catch {
    // A module that awaits at its top level cannot be loaded in one step, so its code is copied as the application's is.
    return undefined;
  }
}
