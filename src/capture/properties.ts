// The contents of an object whose shell has been written.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { extraKeys, ownKeys, SHORT_LIST, sizeOf, type OwnKey } from '../base/objects.ts';
import { siteOf } from '../closures/sites.ts';
import { lineageOf } from '../packages/lineage.ts';
import { hidesState } from '../pipe/kinds.ts';
import { attributesOf, Op } from '../pipe/tape.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import type { Use } from '../syntax/use.ts';
import { checkLongArray } from './limits.ts';
import type { Key } from './trail.ts';
import type { TapeWriter, Writer } from './writer.ts';

const LONG_LIST = 10_000;

export function writeProperty(
  writer: Writer,
  id: number,
  key: OwnKey,
  descriptor: PropertyDescriptor,
  use?: Use,
): void {
  const isData = 'value' in descriptor;
  writer.step(isData ? 'property' : 'accessor', id, isData ? 3 : 4);
  writer.write(key);
  writer.write(attributesOf(descriptor));
  if (isData) return writer.write(descriptor.value, key, use);
  for (const accessor of [descriptor.get, descriptor.set]) {
    if (accessor) writer.variables.accessors.add(accessor);
    writer.write(accessor, key);
  }
}

export function setPrototype(writer: TapeWriter, id: number, prototype: object | null): void {
  writer.later(id, () => {
    writer.step('prototype', id, 1);
    writer.write(prototype);
    writer.anchor(prototype);
  });
}

/** Returns false, having written nothing, unless every property is plain data. */
function writeRow(writer: Writer, id: number, value: object, keys: OwnKey[], frozen: boolean): boolean {
  const row: unknown[] = [];
  for (const key of keys) {
    const descriptor = Object.getOwnPropertyDescriptor(value, key)!;
    if (!descriptor.enumerable || !(frozen ? 'value' in descriptor : descriptor.writable && descriptor.configurable))
      return false;
    row.push(descriptor.value);
  }
  if (keys.length > LONG_LIST) writer.checkLimits(undefined, 2 * keys.length);
  writer.tape.push(Op.Row, id);
  writer.shapes.write(keys);
  for (let index = 0; index < keys.length; index++) writer.write(row[index], keys[index]);
  // Such an object cannot differ from its copy, and is often compared by identity, as a member of an enumeration.
  if (frozen && writer.values.length < LONG_LIST && !row.some(isObject) && !hasHiddenState(value)) writer.anchor(value);
  return true;
}

/** Puts the values of an object with these keys in `values`. Returns false unless it is open, and they are all plain primitives. */
export function readLeaf(value: object, keys: string[], values: unknown[]): boolean {
  if (keys.length > SHORT_LIST || !Object.isExtensible(value)) return false;
  for (let index = 0; index < keys.length; index++) {
    const descriptor = Object.getOwnPropertyDescriptor(value, keys[index]!)!;
    const isPlain = descriptor.writable && descriptor.enumerable && descriptor.configurable;
    if (!isPlain || isObject(descriptor.value) || typeof descriptor.value === 'symbol') return false;
    values[index] = descriptor.value;
  }
  return Object.getOwnPropertySymbols(value).length === 0;
}

const leafValues: unknown[] = [];

/** Writes a plain object in one piece. Returns false, having written nothing, unless it holds only primitives. */
export function writeLeaf(writer: Writer, value: object, key: Key): boolean {
  const { shapes } = writer;
  const keys = Object.getOwnPropertyNames(value);
  if (shapes.isKnownBranch(keys)) return false;
  if (!readLeaf(value, keys, leafValues)) return shapes.noteBranch(keys);

  const { holder } = writer;
  writer.holder = writer.begin(value, key);
  writer.tape.push(Op.Leaf);
  shapes.write(keys);
  for (let index = 0; index < keys.length; index++) {
    writer.write(leafValues[index], keys[index]);
    leafValues[index] = undefined;
  }
  writer.recorder?.contents(writer.holder, fillObject);
  writer.holder = holder;
  return true;
}

function hasHiddenState(value: object): boolean {
  const { base, branded } = lineageOf(Object.getPrototypeOf(value) as object | null);
  return base !== 'Object' || branded.length > 0;
}

export function writeProperties(writer: Writer, id: number, value: object, keys: OwnKey[]): void {
  const extensible = Object.isExtensible(value);
  const frozen = !extensible && Object.isFrozen(value);
  if (keys.length > 0 && !writeRow(writer, id, value, keys, frozen)) {
    for (const key of keys) writeProperty(writer, id, key, Object.getOwnPropertyDescriptor(value, key)!);
  }
  if (!extensible) writer.step(frozen ? 'freeze' : Object.isSealed(value) ? 'seal' : 'preventExtensions', id);
}

function startItems(writer: Writer, id: number, count: number): void {
  if (count > LONG_LIST) writer.checkLimits(undefined, count);
  writer.tape.push(Op.Items, id, count);
}

function fillArray(writer: Writer, id: number, array: unknown[]): OwnKey[] {
  const { length } = array;
  if (length > LONG_LIST) checkLongArray(writer, array);
  if (Array.prototype.includes.call(array, undefined)) {
    let index = 0;
    while (index < length && index in array) index++;
    if (index < length) return Reflect.ownKeys(array);
  }
  startItems(writer, id, length);
  for (let index = 0; index < length; index++) {
    writer.write(array[index], index);
    if ((index & 0x3ffff) === 0x3ffff) writer.checkTime();
  }
  return extraKeys(array);
}

function fillCollection(writer: Writer, id: number, collection: Map<unknown, unknown> | Set<unknown>): void {
  const isMap = types.isMap(collection);
  const { prototype } = isMap ? Map : Set;
  startItems(writer, id, sizeOf(collection) * (isMap ? 2 : 1));
  let index = 0;
  (prototype as Map<unknown, unknown>).forEach.call(collection, (value, key) => {
    if (isMap) writer.write(key, index);
    writer.write(value, isMap && typeof key === 'string' ? key : index);
    index++;
  });
}

/** V8 and Node give errors getters of their own, whose values are copied in their place. */
function fillError(writer: Writer, id: number, error: Error, keys: OwnKey[]): void {
  const hidden = { writable: true, enumerable: false, configurable: true };
  writer.recorder?.watch(id, () => [Object.hasOwn(error, 'stack') && error.stack]);
  if (
    !Object.hasOwn(error, 'name') &&
    lineageOf(Object.getPrototypeOf(error) as object).isBase &&
    error.name !== error.constructor.name
  ) {
    if (!(error instanceof DOMException)) writeProperty(writer, id, 'name', { ...hidden, value: error.name });
  }
  for (const key of keys) {
    const descriptor = Object.getOwnPropertyDescriptor(error, key)!;
    const { get, enumerable = false } = descriptor;
    if (key === 'stack' && typeof error.stack === 'string') {
      writer.step('stack', id, 1);
      writer.write(error.stack);
    } else if (get && (isNativeSource(sourceOf(get)) || siteOf(get)?.isNodes)) {
      writer.recorder?.watch(id, () => [get.call(error)]);
      writeProperty(writer, id, key, { ...hidden, enumerable, value: get.call(error) });
    } else writeProperty(writer, id, key, descriptor);
  }
}

export function fillObject(writer: Writer, id: number): void {
  const value = writer.values[id] as object;
  writer.recorder?.contents(id, fillObject);
  if (Array.isArray(value)) return writeProperties(writer, id, value, fillArray(writer, id, value));
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype) return writeProperties(writer, id, value, ownKeys(value));

  const { base } = lineageOf(prototype);
  let keys = types.isTypedArray(value) || types.isStringObject(value) ? extraKeys(value) : ownKeys(value);
  if (hidesState(base)) keys = keys.filter((key) => typeof key === 'string');
  if (types.isMap(value) || types.isSet(value)) fillCollection(writer, id, value as Map<unknown, unknown>);
  if (types.isNativeError(value) || base === 'DOMException') fillError(writer, id, value as Error, keys);
  else writeProperties(writer, id, value, keys);
}
