// What is done to a shell after it has been made.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { types } from 'node:util';
import type { SlotKind } from '../pipe/state-slots.ts';
import { dataDescriptor, descriptorOf } from '../pipe/tape.ts';
import type { Cell } from '../syntax/factory.ts';
import { rebuilt } from './functions.ts';
import { carriedSlots } from './package-states.ts';
import { brand, setPrivateFields } from './private-members.ts';
import { resolveReference } from './references.ts';
import type { Unpacking } from './unpack.ts';

type Class = new () => object;
type Accessor = (() => unknown) | undefined;

export const randomFill = (pool: Uint8Array): Uint8Array =>
  process.getBuiltinModule('node:crypto').randomFillSync(pool);

export const steps: Record<string, (unpacking: Unpacking, args: never) => unknown> = {
  freeze: (_, [target]: [object]) => Object.freeze(target),
  seal: (_, [target]: [object]) => Object.seal(target),
  preventExtensions: (_, [target]: [object]) => Object.preventExtensions(target),
  prototype: (_, [target, prototype]: [object, object | null]) => Object.setPrototypeOf(target, prototype),
  brand: (_, [target, type]: [object, Class]) => brand(target, type),
  home: (_, [fn, prototype]: [object, object | null]) => Object.setPrototypeOf(rebuilt.get(fn)!.home, prototype),
  variables: (_, [fn, ...values]: [object, ...unknown[]]) => rebuilt.get(fn)!.assign(values),
  store: (unpacking, entry: [AsyncLocalStorage<unknown>, unknown]) => (unpacking.stores ??= []).push(entry),
  randomPool: (unpacking, [pool]: [Uint8Array]) => (unpacking.randomPools ??= new Set()).add(randomFill(pool)),
  holder: (unpacking, [target, id, ...how]: [object, number, SlotKind, never, string]) =>
    (unpacking.state ??= new Map()).set(id, carriedSlots(target, ...how)),
  slot: ({ state }, [id, key, ...parts]: [number, unknown, ...unknown[]]) =>
    state?.get(id)?.wanted.set(key, parts.length > 0 ? parts : undefined),
  assign: (_, [cell, value]: [Cell, unknown]) => (cell.v = value),
  // Only an observer has a use for these two.
  watchWeak: () => undefined,
  overlook: () => undefined,
  watchState: (unpacking) => (unpacking.state ??= new Map()),
  watchGlobals: (unpacking) => (unpacking.globals ??= new Map()),
  global: (unpacking, [name, value]: [string | symbol, unknown]) => (unpacking.globals ??= new Map()).set(name, value),

  load(unpacking, [recipe]: [string]) {
    unpacking.state ??= new Map();
    try {
      resolveReference(recipe, true);
    } catch {
      // Each value of the package fails where it is touched, and says why.
    }
  },

  empty(_, [target]: [object]) {
    if (Array.isArray(target)) target.length = 0;
    else if (types.isMap(target) || types.isSet(target)) (types.isMap(target) ? Map : Set).prototype.clear.call(target);
    for (const key of Reflect.ownKeys(target).reverse()) Reflect.deleteProperty(target, key);
  },

  forward: (_, [target, key, bits, source]: [object, string, number, object]) =>
    Object.defineProperty(target, key, { ...descriptorOf(bits), get: () => Reflect.get(source, key) }),

  property: (_, [target, key, bits, value]: [object, PropertyKey, number, unknown]) =>
    Object.defineProperty(target, key, dataDescriptor(bits, value)),

  accessor: (_, [target, key, bits, get, set]: [object, PropertyKey, number, Accessor, Accessor]) =>
    Reflect.defineProperty(
      target,
      key,
      (typeof get === 'string'
        ? { ...descriptorOf(bits), value: get }
        : { ...descriptorOf(bits), get, set }) as PropertyDescriptor,
    ),

  stack: ({ options }, [error, stack]: [object, string]) =>
    Object.defineProperty(error, 'stack', {
      value: options.restack?.(stack) ?? stack,
      writable: true,
      configurable: true,
    }),

  signature(_, [fn, name, length]: [() => void, unknown, unknown]) {
    if (name !== undefined && fn.name !== name) Object.defineProperty(fn, 'name', { value: name });
    if (length !== undefined && fn.length !== length) Object.defineProperty(fn, 'length', { value: length });
  },

  privateFields(unpacking, [target, type, list, ...values]: [object, Class, string, ...unknown[]]) {
    const names = list.split(',');
    setPrivateFields(target, type, names, values);
    (unpacking.privateFields ??= []).push({ target, type, names, values });
  },

  weakEntry(_, [key, collection, value]: [object, object, unknown]) {
    if (types.isWeakMap(collection)) WeakMap.prototype.set.call(collection, key, value);
    else if (types.isWeakSet(collection)) WeakSet.prototype.add.call(collection, key);
  },

  anchor(unpacking, [value]: [object]) {
    const ledger = unpacking.anchor(value);
    if (types.isWeakMap(value) || types.isWeakSet(value)) ledger.weak.push(value);
  },

  liveExport(_, [namespace, name, cell]: [object, string, Cell]) {
    Object.defineProperty(namespace, name, { get: () => cell.v });
  },
};
