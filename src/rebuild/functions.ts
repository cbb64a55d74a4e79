import { Script } from 'node:vm';
import QuickLRU from 'quick-lru';
import { CaptureError } from '../base/errors.ts';
import { evaluateInClass, registerFields } from '../closures/cells.ts';
import { homeClasses } from '../closures/homes.ts';
import { importerFor, type Importer } from '../inspect/modules.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import type { RecipeHead } from '../pipe/tape.ts';
import type { Fields } from '../syntax/classes.ts';
import type { Cell } from '../syntax/factory.ts';

/** What rewritten code reaches through its runtime variable. */
export interface Runtime {
  unbound(fn: unknown): unknown;
  in?: Importer | undefined;
  Base?: object;
  keys?: unknown[];
  branding?: boolean;
  fields?: Fields;
  /** Those that can be given new values. */
  variables?: Record<string, Cell>;
  /** Compiles code within the class, where its private names can be used. */
  evaluate?(code: string): unknown;
}

type Factory = (runtime: Runtime) => Generator<{ make(): object }, void, unknown[]>;

export interface Rebuilt {
  head: RecipeHead;
  runtime: Runtime;
  /** The object whose prototype `super` means. */
  home: object;
  assign(values: unknown[]): void;
  /** Its own variables that can change, each with its first value. */
  variables?: [Cell, unknown][] | undefined;
  /** A class's methods as it was born with them: those of its prototype, then its own. */
  members?: [PropertyDescriptorMap, PropertyDescriptorMap];
}

interface Compiled {
  head: RecipeHead;
  code: string;
  script?: Script;
}

/** What a rebuilt function, a bound function or a proxy was made with. */
export const capturedBy = new WeakMap<object, unknown[]>();

export const rebuilt = new WeakMap<object, Rebuilt>();

const compiled = new QuickLRU<string, Compiled>({ maxSize: 5000 });
const unbound = (fn: unknown): unknown => fn;

let factories = new WeakMap<Compiled, Factory>();

/**
 * V8 optimises best a function of which there is only one copy, while the copies from one factory share code that is
 * already warm. After a long block, the first matters more.
 */
export function renewFactories(): void {
  factories = new WeakMap();
}

function factoryOf(entry: Compiled): Factory {
  if (!factories.has(entry)) {
    const { script, line, column } = entry.head;
    entry.script ??= new Script(entry.code, {
      filename: script || '<anonymous>',
      lineOffset: line,
      columnOffset: column,
    });
    factories.set(entry, entry.script.runInThisContext() as Factory);
  }
  return factories.get(entry)!;
}

/** For the originals of classes, where compiling takes the debugger. */
const factoriesWithin = new WeakMap<object, Map<string, unknown>>();

function compileWithin(type: object, code: string, { script, line, column }: RecipeHead): Factory {
  const { runtime } = rebuilt.get(type) ?? {};
  const place = '\n'.repeat(Math.max(line, 0)) + ' '.repeat(Math.max(column, 0));
  if (runtime)
    return runtime.evaluate!(`${place}${code}\n//# sourceURL=${script.replace(/\s/g, encodeURIComponent)}`) as Factory;
  const known = factoriesWithin.get(type) ?? new Map<string, unknown>();
  if (!known.has(code) && !inspectorRefusal()) factoriesWithin.set(type, known.set(code, evaluateInClass(type, code)));
  if (known.get(code)) return known.get(code) as Factory;
  throw new CaptureError(
    'a function that uses the #private members of its class cannot be copied back\nReturn plain data, or make it a method.',
    { path: 'result' },
  );
}

/** Takes a class's methods off it. Those that the original still has are put back with its other properties. */
function takeMembers(holder: object): PropertyDescriptorMap {
  const descriptors = Object.getOwnPropertyDescriptors(holder);
  for (const [key, { value, get, set }] of Object.entries(descriptors)) {
    if (key !== 'constructor' && typeof (value ?? get ?? set) === 'function') Reflect.deleteProperty(holder, key);
  }
  return descriptors;
}

/** Makes a fresh copy. Its variables are assigned later, once their values exist. */
export function rebuildFunction(
  recipe: string,
  receiver: unknown,
  within: object | undefined,
  keys: unknown[],
): object {
  let entry = compiled.get(recipe);
  if (!entry) {
    const split = recipe.indexOf('\n');
    compiled.set(
      recipe,
      (entry = { head: JSON.parse(recipe.slice(0, split)) as RecipeHead, code: recipe.slice(split + 1) }),
    );
  }
  const { head, code } = entry;
  const factory = within ? compileWithin(within, code, head) : factoryOf(entry);

  const runtime: Runtime = { unbound, in: head.file === undefined ? undefined : importerFor(head.file) };
  if (head.kind === 'class') Object.assign(runtime, { Base: class {}, keys, branding: false });
  const scope = factory(runtime);
  const outer = scope.next().value!;
  let fn = outer.make.call(receiver);
  const assign = (values: unknown[]): void => {
    scope.next(values);
    capturedBy.set(fn, receiver === undefined ? values : [...values, receiver]);
    record.variables = runtime.variables && Object.values(runtime.variables).map((cell) => [cell, cell.v]);
  };
  const record: Rebuilt = { head, runtime, home: outer, assign };
  if (head.kind === 'method') {
    const { value, get, set } = Object.values(Object.getOwnPropertyDescriptors((record.home = fn)))[0]!;
    fn = (value ?? get ?? set) as object;
  } else if (head.kind === 'class')
    record.members = [takeMembers(Reflect.get(fn, 'prototype') as object), takeMembers(fn)];
  if (runtime.fields) registerFields(fn, runtime.fields);
  if (receiver !== undefined) capturedBy.set(fn, [receiver]);
  if (within) homeClasses.set(fn, within);
  rebuilt.set(fn, record);
  return fn;
}
