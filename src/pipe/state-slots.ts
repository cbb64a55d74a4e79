// The places where a package keeps state, as both sides read them. A slot is a key and its parts.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { ownKeys } from '../base/objects.ts';
import { readWeakEntries } from '../base/weak-collections.ts';
import { Attribute } from './tape.ts';

/** With `'all entries'` and `'all properties'`, the other side's object keeps none of its own. */
export type SlotKind =
  | 'properties'
  | 'entries'
  | 'all entries'
  | 'all properties'
  | 'weak entries'
  | 'variable'
  | 'counter'
  | 'fields'
  | 'bytes';

/** Of a property, its attributes and its value, or its attributes and both accessors. Of any other slot, its value. */
export type Parts = readonly unknown[];

export const accessorsIn = (parts: Parts): object[] => (parts.length === 3 ? parts.filter(isObject) : []);

/** Among the keys of properties, this stands for the prototype. */
export const PROTOTYPE = null;

const BORN_WITH = new Set<unknown>(['length', 'name', 'arguments', 'caller']);

/** How many of its keys `readProperties` leaves out. */
export const countBornWith = (object: object): number =>
  typeof object === 'function' ? Object.getOwnPropertyNames(object).filter((key) => BORN_WITH.has(key)).length : 0;

export function readProperty(object: object, key: PropertyKey | typeof PROTOTYPE): Parts | undefined {
  if (key === PROTOTYPE) return [0, Object.getPrototypeOf(object)];
  const descriptor = Object.getOwnPropertyDescriptor(object, key);
  if (!descriptor) return undefined;
  const enumerable = descriptor.enumerable ? Attribute.Enumerable : 0;
  if (!('value' in descriptor)) return [enumerable, descriptor.get, descriptor.set];
  return [enumerable | (descriptor.writable ? Attribute.Writable : 0), descriptor.value];
}

/** Whatever is added stays configurable, so that it can be taken back. */
export function writeProperty(object: object, key: PropertyKey | typeof PROTOTYPE, parts: Parts | undefined): void {
  if (key === PROTOTYPE) return void Reflect.setPrototypeOf(object, parts![1] as object | null);
  if (!parts) return void Reflect.deleteProperty(object, key);
  const [bits, first, set] = parts as [number, never, never];
  Reflect.defineProperty(object, key, {
    enumerable: (bits & Attribute.Enumerable) !== 0,
    configurable: Object.getOwnPropertyDescriptor(object, key)?.configurable ?? true,
    ...(parts.length === 3 ? { get: first, set } : { value: first, writable: (bits & Attribute.Writable) !== 0 }),
  });
}

export function readProperties(object: object): Map<unknown, Parts> {
  const slots = new Map<unknown, Parts>();
  const isFunction = typeof object === 'function';
  for (const key of ownKeys(object)) if (!isFunction || !BORN_WITH.has(key)) slots.set(key, readProperty(object, key)!);
  return slots.set(PROTOTYPE, readProperty(object, PROTOTYPE)!);
}

/** A set's members are their own values. */
export function forEachEntry(collection: object, visit: (value: unknown, key: unknown) => void): void {
  ((types.isMap(collection) ? Map : Set).prototype as Map<unknown, unknown>).forEach.call(collection, visit);
}

export function readEntries(collection: object): Map<unknown, Parts> {
  const slots = new Map<unknown, Parts>();
  forEachEntry(collection, (value, key) => slots.set(key, [value]));
  return slots;
}

export function writeEntries(collection: object, slots: Map<unknown, Parts>): void {
  const [{ clear }, put] = types.isMap(collection)
    ? [Map.prototype, Map.prototype.set]
    : [Set.prototype, Set.prototype.add];
  clear.call(collection);
  for (const [key, [value]] of slots) Reflect.apply(put, collection, [key, value]);
}

/** Whether a collection has just these keys and values, in turn. */
export function hasEntries(collection: object, entries: readonly unknown[]): boolean {
  let at = 0;
  let isSame = true;
  forEachEntry(collection, (value, key) => {
    isSame &&= Object.is(key, entries[at]) && Object.is(value, entries[at + 1]);
    at += 2;
  });
  return isSame && at === entries.length;
}

export const flatEntries = (slots: Map<unknown, Parts>): unknown[] =>
  [...slots].flatMap(([key, [value]]) => [key, value]);

export function readWeakSlots(collection: object, keys: readonly unknown[]): Map<unknown, Parts> {
  const entries = readWeakEntries(collection, keys);
  const slots = new Map<unknown, Parts>();
  for (let at = 0; at < entries.length; at += 2) slots.set(entries[at], [entries[at + 1]]);
  return slots;
}

export function writeWeakSlot(collection: object, key: object, parts: Parts | undefined): void {
  const [remove, put] = types.isWeakMap(collection)
    ? [WeakMap.prototype.delete, WeakMap.prototype.set]
    : [WeakSet.prototype.delete, WeakSet.prototype.add];
  Reflect.apply(parts ? put : remove, collection, [key, parts?.[0]]);
}

export const bytesOf = ({ buffer, byteOffset, byteLength }: ArrayBufferView): Buffer =>
  Buffer.from(buffer, byteOffset, byteLength);

export function isBlank(view: ArrayBufferView): boolean {
  if (view.byteLength === 0) return true;
  const bytes = bytesOf(view);
  return bytes[0] === 0 && bytes.compare(bytes, 1, bytes.length, 0, bytes.length - 1) === 0;
}
