// Ways to look at an object that run none of its code.
import { inspect, types } from 'node:util';
import { isObject } from './checks.ts';

export type OwnKey = string | symbol;

/** Listing the keys of a longer array costs more than copying it. */
export const SHORT_LIST = 48;

export function ownValue(holder: object, key: PropertyKey): unknown {
  return Object.getOwnPropertyDescriptor(holder, key)?.value;
}

/** Much faster than `Reflect.ownKeys`. */
export function ownKeys(value: object): OwnKey[] {
  const names = Object.getOwnPropertyNames(value);
  const symbols = Object.getOwnPropertySymbols(value);
  return symbols.length === 0 ? names : [...names, ...symbols];
}

/** V8 has no quick way to list a function's names, so there one listing beats two. */
export const countKeys = (value: object): number =>
  typeof value === 'function'
    ? Reflect.ownKeys(value).length
    : Object.getOwnPropertyNames(value).length + Object.getOwnPropertySymbols(value).length;

/** The keys of an array, a typed array or a boxed string that are not its indices. */
export function extraKeys(list: ArrayLike<unknown> & object): OwnKey[] {
  if (list.length > SHORT_LIST) {
    const shown = inspect(list, {
      maxArrayLength: 0,
      depth: 0,
      customInspect: false,
      breakLength: Infinity,
      colors: false,
      // A typed array would show its getters too.
      showHidden: Array.isArray(list),
    });
    if (/ more items(, \[length\]: [\d_]+)?\s*\]$/.test(shown)) return Object.getOwnPropertySymbols(list);
  }
  const keys = Reflect.ownKeys(list);
  return keys.length === list.length ? [] : keys.slice(list.length).filter((key) => key !== 'length');
}

export function constructorOf(prototype: object): (new () => object) | undefined {
  const type = ownValue(prototype, 'constructor');
  return typeof type === 'function' && !types.isProxy(type) && ownValue(type, 'prototype') === prototype
    ? (type as never)
    : undefined;
}

/** `value` and its prototypes, as far as the first proxy. */
export function* chainOf(value: unknown): Generator<object> {
  for (let link = value; isObject(link) && !types.isProxy(link); link = Object.getPrototypeOf(link)) yield link;
}

/** An own or inherited property. Gives `'proxy'` if a proxy stands in the way. */
export function findMember(
  value: object,
  key: OwnKey,
): { descriptor: PropertyDescriptor; isOwn: boolean } | 'proxy' | undefined {
  for (let holder: object | null = value; holder; holder = Object.getPrototypeOf(holder) as object | null) {
    if (types.isProxy(holder)) return 'proxy';
    const descriptor = Object.getOwnPropertyDescriptor(holder, key);
    if (descriptor) return { descriptor, isOwn: holder === value };
  }
  return undefined;
}

/** A module's namespace, or a compiler's imitation of one. Its getters only forward to the exports. */
export function isModuleLike(value: object): boolean {
  return (
    types.isModuleNamespaceObject(value) ||
    ownValue(value, '__esModule') === true ||
    ownValue(value, Symbol.toStringTag) === 'Module'
  );
}

export function areSame(some: readonly unknown[], others: readonly unknown[] | undefined): boolean {
  if (some.length !== others?.length) return false;
  for (let index = 0; index < some.length; index++) {
    const one = some[index];
    if (typeof one === 'number' ? !Object.is(one, others[index]) : one !== others[index]) return false;
  }
  return true;
}

/**
 * Whether an array has just these elements, of which none is `undefined`, and no other property. It reads them as a copy does, and
 * so runs a getter among them; but it needs no descriptors, which cost many times more.
 */
export function hasJustElements(array: unknown[], elements: readonly unknown[]): boolean {
  if (!areSame(elements, array)) return false;
  return array.length > SHORT_LIST ? extraKeys(array).length === 0 : Reflect.ownKeys(array).length === array.length + 1;
}

/** A subclass may have a `size` of its own. */
export const sizeOf = (collection: object): number =>
  Reflect.get((types.isMap(collection) ? Map : Set).prototype, 'size', collection) as number;

/** V8 gives a sloppy function an `arguments` and a `caller` of its own. They cannot be changed, and reading either is slow. */
export const isStackView = (value: object, key: OwnKey): boolean =>
  (key === 'arguments' || key === 'caller') &&
  typeof value === 'function' &&
  Object.hasOwn(value, key === 'caller' ? 'arguments' : 'caller');
