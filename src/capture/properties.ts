// The contents of an object whose shell has been written.
import { inspect, types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { kinds } from '../pipe/kinds.ts';
import { Attribute, Op } from '../pipe/tape.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import type { Use } from '../syntax/use.ts';
import { checkSize } from './limits.ts';
import { lineageOf } from '../packages/lineage.ts';
import type { Packing } from './walk.ts';
import { siteOf } from '../closures/sites.ts';
import type { Key } from './trail.ts';

type OwnKey = string | symbol;

/** Listing the keys of a longer array costs more than copying it. */
const SHORT_LIST = 48;
const LONG_LIST = 10_000;

export function writeProperty(
  packing: Packing,
  id: number,
  key: OwnKey,
  descriptor: PropertyDescriptor,
  use?: Use,
): void {
  const { writable, enumerable, configurable } = descriptor;
  const isData = 'value' in descriptor;
  packing.step(isData ? 'property' : 'accessor', id, isData ? 3 : 4);
  packing.write(key);
  packing.write(
    (writable ? Attribute.Writable : 0) |
      (enumerable ? Attribute.Enumerable : 0) |
      (configurable ? Attribute.Configurable : 0),
  );
  if (isData) return packing.write(descriptor.value, key, use);
  for (const accessor of [descriptor.get, descriptor.set]) {
    if (accessor) packing.variables.accessors.add(accessor);
    packing.write(accessor, key);
  }
}

/** Returns false, having written nothing, unless every property is plain data. */
function writeRow(packing: Packing, id: number, value: object, keys: OwnKey[], frozen: boolean): boolean {
  const row: unknown[] = [];
  for (const key of keys) {
    const descriptor = Object.getOwnPropertyDescriptor(value, key)!;
    if (!descriptor.enumerable || !(frozen ? 'value' in descriptor : descriptor.writable && descriptor.configurable))
      return false;
    row.push(descriptor.value);
  }
  if (keys.length > LONG_LIST) checkSize(packing, undefined, 2 * keys.length);
  packing.tape.push(Op.Row, id);
  packing.shapes.write(keys);
  for (let index = 0; index < keys.length; index++) packing.write(row[index], keys[index]);
  // Such an object cannot differ from its copy, and is often compared by identity, as a member of an enumeration.
  if (frozen && packing.values.length < LONG_LIST && !row.some(isObject) && !hasHiddenState(value))
    packing.anchor(value);
  return true;
}

const leafValues: unknown[] = [];

/** Writes a plain object in one piece. Returns false, having written nothing, unless it holds only primitives. */
export function writeLeaf(packing: Packing, value: object, key: Key): boolean {
  const { shapes } = packing;
  const keys = Object.getOwnPropertyNames(value);
  if (keys.length > SHORT_LIST || shapes.isKnownBranch(keys) || !Object.isExtensible(value)) return false;
  for (let index = 0; index < keys.length; index++) {
    const descriptor = Object.getOwnPropertyDescriptor(value, keys[index]!)!;
    const isPlain = descriptor.writable && descriptor.enumerable && descriptor.configurable;
    if (!isPlain || isObject(descriptor.value) || typeof descriptor.value === 'symbol') return shapes.noteBranch(keys);
    leafValues[index] = descriptor.value;
  }
  if (Object.getOwnPropertySymbols(value).length > 0) return false;

  const { holder } = packing;
  packing.holder = packing.begin(value, key);
  packing.tape.push(Op.Leaf);
  shapes.write(keys);
  for (let index = 0; index < keys.length; index++) {
    packing.write(leafValues[index], keys[index]);
    leafValues[index] = undefined;
  }
  packing.holder = holder;
  return true;
}

function hasHiddenState(value: object): boolean {
  const { base, branded } = lineageOf(Object.getPrototypeOf(value) as object | null);
  return base !== 'Object' || branded.length > 0;
}

export function writeProperties(packing: Packing, id: number, value: object, keys: OwnKey[]): void {
  const extensible = Object.isExtensible(value);
  const frozen = !extensible && Object.isFrozen(value);
  if (keys.length > 0 && !writeRow(packing, id, value, keys, frozen)) {
    for (const key of keys) writeProperty(packing, id, key, Object.getOwnPropertyDescriptor(value, key)!);
  }
  if (!extensible) packing.step(frozen ? 'freeze' : Object.isSealed(value) ? 'seal' : 'preventExtensions', id);
}

/** The keys of an array, a typed array or a boxed string that are not its indices. */
function extraKeys(list: ArrayLike<unknown> & object): OwnKey[] {
  if (list.length > SHORT_LIST) {
    const shown = inspect(list, {
      maxArrayLength: 0,
      depth: 0,
      customInspect: false,
      breakLength: Infinity,
      colors: false,
    });
    if (/ more items\s*\]$/.test(shown)) return [];
  }
  const keys = Reflect.ownKeys(list);
  return keys.length === list.length ? [] : keys.slice(list.length).filter((key) => key !== 'length');
}

function startItems(packing: Packing, id: number, count: number): void {
  if (count > LONG_LIST) checkSize(packing, undefined, count);
  packing.tape.push(Op.Items, id, count);
}

function fillArray(packing: Packing, id: number, array: unknown[]): OwnKey[] {
  const { length } = array;
  if (Array.prototype.includes.call(array, undefined)) {
    let index = 0;
    while (index < length && index in array) index++;
    if (index < length) return Reflect.ownKeys(array);
  }
  startItems(packing, id, length);
  for (let index = 0; index < length; index++) packing.write(array[index], index);
  return extraKeys(array);
}

function fillCollection(packing: Packing, id: number, collection: Map<unknown, unknown> | Set<unknown>): void {
  const isMap = types.isMap(collection);
  const { prototype } = isMap ? Map : Set;
  startItems(packing, id, (Reflect.get(prototype, 'size', collection) as number) * (isMap ? 2 : 1));
  let index = 0;
  (prototype as Map<unknown, unknown>).forEach.call(collection, (value, key) => {
    if (isMap) packing.write(key, index);
    packing.write(value, isMap && typeof key === 'string' ? key : index);
    index++;
  });
}

/** V8 and Node give errors getters of their own, whose values are copied in their place. */
function fillError(packing: Packing, id: number, error: Error, keys: OwnKey[]): void {
  const hidden = { writable: true, enumerable: false, configurable: true };
  if (
    !Object.hasOwn(error, 'name') &&
    lineageOf(Object.getPrototypeOf(error) as object).isBase &&
    error.name !== error.constructor.name
  ) {
    if (!(error instanceof DOMException)) writeProperty(packing, id, 'name', { ...hidden, value: error.name });
  }
  for (const key of keys) {
    const descriptor = Object.getOwnPropertyDescriptor(error, key)!;
    const { get, enumerable = false } = descriptor;
    if (key === 'stack' && typeof error.stack === 'string') {
      packing.step('stack', id, 1);
      packing.write(error.stack);
    } else if (get && (isNativeSource(sourceOf(get)) || siteOf(get)?.isNodes)) {
      writeProperty(packing, id, key, { ...hidden, enumerable, value: get.call(error) });
    } else writeProperty(packing, id, key, descriptor);
  }
}

/** Much faster than `Reflect.ownKeys`. */
function ownKeys(value: object): OwnKey[] {
  const names = Object.getOwnPropertyNames(value);
  const symbols = Object.getOwnPropertySymbols(value);
  return symbols.length === 0 ? names : [...names, ...symbols];
}

export function fillObject(packing: Packing, id: number): void {
  const value = packing.values[id] as object;
  if (Array.isArray(value)) return writeProperties(packing, id, value, fillArray(packing, id, value));
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype) return writeProperties(packing, id, value, ownKeys(value));

  const { base } = lineageOf(prototype);
  let keys = types.isTypedArray(value) || types.isStringObject(value) ? extraKeys(value) : ownKeys(value);
  if (kinds[base]?.hidesState) keys = keys.filter((key) => typeof key === 'string');
  if (types.isMap(value) || types.isSet(value)) fillCollection(packing, id, value as Map<unknown, unknown>);
  if (types.isNativeError(value) || base === 'DOMException') fillError(packing, id, value as Error, keys);
  else writeProperties(packing, id, value, keys);
}
