import { types } from 'node:util';
import { ownNames } from '../base/made.ts';
import { learn } from '../base/learning.ts';
import { isObject } from '../base/checks.ts';
import { ownValue, type OwnKey } from '../base/objects.ts';
import { nodeModule } from '../inspect/modules.ts';
import { BOX, mainGlobal } from '../inspect/session.ts';
import { intrinsics, stepToProperty } from '../pipe/tape.ts';
import { isStandardGlobalName } from '../syntax/globals.ts';
import { isAddition } from './additions.ts';
import {
  addReference,
  explore,
  referenceTo,
  rootReference,
  stepFrom,
  type Find,
  type Reference,
} from './references.ts';

/** Other standard globals are getters or not enumerable, so one that is neither has been put there by the application. */
const ENUMERABLE_GLOBALS = new Set(
  `global setTimeout clearTimeout setInterval clearInterval setImmediate clearImmediate queueMicrotask structuredClone atob btoa
   performance fetch crypto console process Buffer`.split(/\s+/),
);

/** Globals that Node gives through getters that load nothing. */
const CHEAP_GETTERS = new Set(['Buffer', 'process', 'performance']);

/**
 * From Node 22, even asking for the descriptor of one of these globals loads its modules, which takes a tenth of a second in all.
 * Until such a module has been loaded, no value can be one of them.
 */
const LAZY_GLOBALS: [names: RegExp, load: RegExp][] = [
  [/^(FormData|Headers|Request|Response|WebSocket|EventSource|(Message|Close|Error)Event)$/, /undici/],
  [/Stream/, /webstreams\/(read|writ)ablestream/],
  [/Crypto/, /Binding crypto/],
];

const isUnloaded = (name: string): boolean =>
  LAZY_GLOBALS.some(([names, load]) => names.test(name) && !loaded.some((each) => load.test(each)));

/** Whether the application has added this global, so that a worker lacks it. */
export function isAddedGlobal(name: string): boolean {
  if (ENUMERABLE_GLOBALS.has(name)) return false;
  if (!isStandardGlobalName(name)) return Object.hasOwn(globalThis, name);
  if (!Object.prototype.propertyIsEnumerable.call(globalThis, name)) return false;
  return 'value' in Object.getOwnPropertyDescriptor(globalThis, name)! && !mayBeRunnersCopy(name);
}

/** A test runner copies Node's globals into its own realm, where some turn enumerable, and some get a getter of the runner's. */
export const mayBeRunnersCopy = (name: string): boolean => realms![1] !== globalThis && name in realms![1]!;

let added: { count: number; keys: OwnKey[] } = { count: -1, keys: [] };

/** Gives the same list for as long as the global object has as many keys. */
export function addedGlobals(): OwnKey[] {
  const names = Object.getOwnPropertyNames(globalThis);
  const symbols = Object.getOwnPropertySymbols(globalThis);
  if (added.count !== names.length + symbols.length) {
    // Node's `fetch` keeps its connections in a global, and each worker has its own.
    const isApplications = (symbol: symbol): boolean =>
      !/^(hardstop|undici\.globalDispatcher|nodejs)\./.test(Symbol.keyFor(symbol) ?? 'nodejs.');
    const keys = [...names.filter((name) => isAddedGlobal(name) && name !== BOX), ...symbols.filter(isApplications)];
    added = { count: names.length + symbols.length, keys };
  }
  return added.keys;
}

let realms: object[] | undefined;
let loaded: string[];
let hasLoadedGlobals = false;
let loadsSeen = 0;
let loadsExplored = -1;
const roots: Find[] = [];
const withUnindexedAccessors: object[] = [];

function noteAccessors(value: unknown): void {
  if (isObject(value) && !types.isProxy(value)) withUnindexedAccessors.push(value);
}

function addRoot(value: unknown, reference: Reference): void {
  if (!isObject(value)) return;
  if (addReference(value, reference)) noteAccessors(value);
  const prototype = typeof value === 'function' && ownValue(value, 'prototype');
  if (addReference(prototype, stepFrom(reference, 'prototype'))) noteAccessors(prototype);
  roots.push({ value, reference, depth: 0 });
}

function addGlobals(mayLoad = false): void {
  const global = rootReference({ from: 'global', module: '' });
  for (const realm of new Set(realms)) {
    addReference(realm, global);
    for (const name of Object.getOwnPropertyNames(realm)) {
      if (!isStandardGlobalName(name) || isAddedGlobal(name) || name === 'global' || name === 'globalThis') continue;
      if (!mayLoad && isUnloaded(name)) continue;
      addRoot(CHEAP_GETTERS.has(name) ? Reflect.get(realm, name) : ownValue(realm, name), stepFrom(global, name));
    }
  }
}

function indexGlobals(): void {
  realms = [globalThis, mainGlobal()];
  loaded = (mainGlobal().process as unknown as { moduleLoadList: string[] }).moduleLoadList;
  addGlobals();
  addRoot(intrinsics(), rootReference({ from: 'intrinsic', module: '' }));
  addReference(process.env, stepFrom(stepFrom(rootReference({ from: 'global', module: '' }), 'process'), 'env'));
  const own = rootReference({ from: 'own', module: '' });
  explore([{ value: ownNames, reference: own, depth: 0 }], {
    follows: (_find, _key, descriptor) => 'value' in descriptor,
  });
}

/** Cheap enough for every call: gives references to the globals and to each built-in module that is loaded. */
export function indexBuiltinRoots(): void {
  if (!realms) learn(indexGlobals);
  for (; loadsSeen < loaded.length; loadsSeen++) {
    const module = loaded[loadsSeen]!.replace('NativeModule ', 'node:');
    if (nodeModule().isBuiltin(module))
      addRoot(process.getBuiltinModule(module), rootReference({ from: 'builtin', module }));
  }
}

/** Gives references to everything in the built-in modules. Returns whether that added any. */
export function indexBuiltins(): boolean {
  indexBuiltinRoots();
  if (loadsExplored === loaded.length) return false;
  learn(exploreBuiltins);
  return true;
}

function exploreBuiltins(): void {
  // Some globals appear only once they have been read.
  addGlobals();
  if (loaded.includes('NativeModule internal/crypto/webcrypto')) {
    addRoot(globalThis.crypto, stepFrom(rootReference({ from: 'global', module: '' }), 'crypto'));
  }
  const processReference = stepFrom(rootReference({ from: 'global', module: '' }), 'process');
  for (const name of ['stdout', 'stderr'] as const) addReference(process[name], stepFrom(processReference, name));
  explore(roots.splice(0), {
    follows({ value, depth, reference }, key, descriptor) {
      // Underscores and `mainModule` lead to the application's own objects, and the getters of `process` open handles.
      if ((key.startsWith('_') && typeof descriptor.value !== 'function') || key === 'mainModule') return false;
      if (depth <= 1 && isAddition(value as object, key)) return false;
      const isModule = depth === 0 && reference.step === undefined && value !== process;
      return 'value' in descriptor || (isModule && descriptor.enumerable!);
    },
    onNew: noteAccessors,
  });
  loadsExplored = loaded.length;
}

/** The last resort: their accessors, their members under symbols, and globals that this version of Node keeps in some other module. */
export function indexBuiltinAccessors(): void {
  if (!hasLoadedGlobals) addGlobals(true);
  hasLoadedGlobals = true;
  for (const object of withUnindexedAccessors.splice(0)) {
    const reference = referenceTo(object)!;
    for (const key of Reflect.ownKeys(object)) {
      const descriptor = isAddition(object, key) ? {} : Object.getOwnPropertyDescriptor(object, key)!;
      for (const part of typeof key === 'symbol' ? (['value', 'get', 'set'] as const) : (['get', 'set'] as const))
        if (typeof descriptor[part] === 'function')
          addReference(descriptor[part], stepFrom(reference, stepToProperty(key, part)));
    }
  }
}
