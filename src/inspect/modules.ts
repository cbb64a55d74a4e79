// Synchronous ways into Node's two module loaders.
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { mainGlobal } from './session.ts';

interface CompilableModule {
  exports: Record<string, unknown>;
  _compile(source: string, file: string, format?: string): void;
}

let nativeModule: typeof import('node:module') | undefined;

/** Node's own, not a test runner's imitation. */
export function nodeModule(): typeof import('node:module') {
  return (nativeModule ??= mainGlobal().process.getBuiltinModule('node:module'));
}

/** Code with no file of its own resolves from the working directory, as `node -e` does. */
export const fileOrHere = (file: string): string => file || join(process.cwd(), '[eval]');

/** The `require` that the application's CommonJS packages came through: a test runner's, where it has its own. */
export function hostRequire(): NodeJS.Require {
  const own = typeof module === 'object' ? (module.require as NodeJS.Require | undefined) : undefined;
  return own?.cache ? own : nodeModule().createRequire(process.execPath);
}

/** A thread may hold more than one copy of hardstop. */
const COPY = Math.random().toString(36).slice(2);
let evaluated = 0;

/** Evaluates an ES module that stands beside `file`. It goes round the hooks that tools put on `require`. */
function evaluateBeside(file: string, source: string): Record<string, unknown> {
  const name = join(dirname(file), `${basename(file)} [in a block ${COPY}${++evaluated}].mjs`);
  const made = new (nodeModule().Module)(name) as unknown as CompilableModule;
  made._compile(source, name, 'module');
  return made.exports;
}

const namespaces = new Map<string, object>();

/** Throws for a module that awaits at its top level. */
export function importSync(url: string): object {
  if (!namespaces.has(url)) {
    namespaces.set(url, evaluateBeside(process.execPath, `export * as it from ${JSON.stringify(url)}`)['it'] as object);
  }
  return namespaces.get(url)!;
}

/** Makes `importSync` quick for `all` these URLs, at the price of one. */
export function importTogether(all: string[]): void {
  const urls = all.filter((url) => !namespaces.has(url));
  if (urls.length < 2) return;
  try {
    const source = urls.map((url, index) => `export * as m${index} from ${JSON.stringify(url)};`).join('');
    const modules = evaluateBeside(process.execPath, source);
    urls.forEach((url, index) => namespaces.set(url, modules[`m${index}`] as object));
  } catch {
    // One of them awaits at its top level. Each will be tried alone.
  }
}

export type Importer = ((specifier: string, options?: object) => Promise<unknown>) & { meta: object };

const importers = new Map<string, Importer>();

/** `import()` and `import.meta`, as they are in `file`. */
export function importerFor(file: string): Importer {
  if (!importers.has(file)) {
    const source = 'export const load = (...args) => import(args[0], args[1]), { resolve } = import.meta';
    const { load, resolve } = evaluateBeside(file, source);
    const meta = { __proto__: null, dirname: dirname(file), filename: file, resolve, url: pathToFileURL(file).href };
    importers.set(file, Object.assign(load as Importer, { meta }));
  }
  return importers.get(file)!;
}

/** The files of the packages that have been loaded for the other side's references. */
export const loadedFiles = new Set<string>();

/** Vite rewrites each `import()` to a function of its own, and the specifier to a path from the project's root. */
export function viteImporterFor(file: string): (specifier: string, options?: object) => Promise<unknown> {
  return (specifier, options) => {
    const path = specifier.replace(/^\/@fs|^\/@id\/|\?v=\w+$/g, '');
    const found = path.startsWith('/') && [join(process.cwd(), path), path].find(existsSync);
    return importerFor(file)(found ? pathToFileURL(found).href : path, options);
  };
}

export const importMetaFor = (file: string): object => importerFor(file).meta;
