// What has been added to the language's built-ins, such as a polyfill. A new realm shows what they have by themselves.
import { inspect } from 'node:util';
import { runInNewContext } from 'node:vm';
import { isObject } from '../base/checks.ts';
import { ownKeys, ownValue, type OwnKey } from '../base/objects.ts';

export interface Builtin {
  /** The way to it from the global object. */
  path: string[];
  object: object;
}

/** Node puts these on built-ins itself, and so does whoever replaces its stack traces, or the way that it prints. */
const NODES_OWN = new Set<unknown>(['prepareStackTrace', 'stackTraceLimit', 'dispose', 'asyncDispose', inspect.custom]);
const NOT_THE_LANGUAGES = new Set(['globalThis', 'console', 'WebAssembly', 'eval']);

let pristine: Map<object, Builtin & { own: Set<OwnKey> }> | undefined;

function listBuiltins(): NonNullable<typeof pristine> {
  if (pristine) return pristine;
  pristine = new Map();
  const realm = runInNewContext('globalThis') as object;
  const add = (path: string[], object: unknown, fresh: unknown): void => {
    if (isObject(object) && isObject(fresh))
      pristine!.set(object, { path, object, own: new Set(Reflect.ownKeys(fresh)) });
  };
  for (const name of Object.getOwnPropertyNames(realm)) {
    const [object, fresh] = [ownValue(globalThis, name), ownValue(realm, name)];
    if (NOT_THE_LANGUAGES.has(name) || !isObject(object) || !isObject(fresh) || /^[a-z]/.test(name)) continue;
    // A replacement, such as a fake `Date`, is not carried, and so neither is anything on it. A polyfill's passes for the original.
    const prototype = ownValue(object, 'prototype');
    if (typeof object === 'function' && String(fresh) !== Function.prototype.toString.call(object)) continue;
    add([name], object, fresh);
    add([name, 'prototype'], prototype, ownValue(fresh, 'prototype'));
  }
  return pristine;
}

export const builtins = (): Iterable<Builtin> => listBuiltins().values();

export function isAddition(holder: object, key: OwnKey): boolean {
  return listBuiltins().get(holder)?.own.has(key) === false && !NODES_OWN.has(key);
}

export function additionsToBuiltins(): (Builtin & { keys: OwnKey[] })[] {
  return [...builtins()].map(({ path, object }) => ({
    path,
    object,
    keys: ownKeys(object).filter((key) => isAddition(object, key)),
  }));
}
