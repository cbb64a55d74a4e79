// The record of one object: its prototype, its properties, and the entries of a Map or a Set. Both sides keep such records.
import { types } from 'node:util';
import { areSame, extraKeys, isStackView, ownKeys, type OwnKey } from '../base/objects.ts';

/** `'values'`: only the values of its properties. `'shape'`: its keys, attributes or entries. */
export type Difference = 'none' | 'values' | 'shape' | 'prototype or extensibility';

type Collection = Map<unknown, unknown>;

const stringKeys = (object: object): OwnKey[] => Object.getOwnPropertyNames(object);

function keyListerFor(object: object, hidesState: boolean): (object: never) => OwnKey[] {
  // `ownKeys` is the faster only for objects whose properties are all enumerable.
  if (typeof object === 'function' || Array.isArray(object)) return Reflect.ownKeys;
  if (types.isTypedArray(object) || types.isStringObject(object)) return extraKeys;
  return hidesState ? stringKeys : ownKeys;
}

function entriesOf(collection: Collection, { forEach }: Collection): unknown[] {
  const entries: unknown[] = [];
  forEach.call(collection, (value, key) => entries.push(key, value));
  return entries;
}

const haveSameShape = (one: PropertyDescriptor, other: PropertyDescriptor): boolean =>
  one.writable === other.writable &&
  one.enumerable === other.enumerable &&
  one.configurable === other.configurable &&
  (one.writable !== undefined || (one.get === other.get && one.set === other.set));

export class Slots {
  readonly object: object;
  readonly #prototype: unknown;
  readonly #isExtensible: boolean;
  readonly #listKeys: (object: never) => OwnKey[];
  readonly #keys: OwnKey[];
  readonly #descriptors: (PropertyDescriptor | undefined)[];
  /** The prototype of Map or Set, if it is one. */
  readonly #collection: Collection | undefined;
  readonly #entries: unknown[] | undefined;

  /** Gives `undefined` for an object that can never change. `hidesState`: its symbols are Node's, and are left alone. */
  static of(object: object, hidesState: boolean): Slots | undefined {
    const slots = new Slots(object, hidesState);
    return !slots.#collection && !slots.#isExtensible && Object.isFrozen(object) ? undefined : slots;
  }

  private constructor(object: object, hidesState: boolean) {
    this.object = object;
    this.#prototype = Object.getPrototypeOf(object);
    this.#isExtensible = Object.isExtensible(object);
    this.#listKeys = keyListerFor(object, hidesState);
    this.#keys = this.#listKeys(object as never);
    this.#descriptors = this.#keys.map((key) =>
      isStackView(object, key) ? undefined : Object.getOwnPropertyDescriptor(object, key),
    );
    this.#collection = types.isMap(object) ? Map.prototype : types.isSet(object) ? (Set.prototype as never) : undefined;
    this.#entries = this.#collection && entriesOf(object as Collection, this.#collection);
  }

  /** Whether a copy that is as recorded can have all its properties taken away, and be given others. */
  get canBeEmptied(): boolean {
    const { object } = this;
    if (typeof object === 'function' || !this.#isExtensible || (this.#listKeys !== ownKeys && !Array.isArray(object)))
      return false;
    const isLength = (index: number): boolean => Array.isArray(object) && this.#keys[index] === 'length';
    return this.#descriptors.every((each, index) => (isLength(index) ? each!.writable : each!.configurable));
  }

  /** All that it held when it was recorded. */
  get contents(): unknown[] {
    return [
      ...this.#descriptors.flatMap((each) => (each ? [each.value, each.get, each.set] : [])),
      ...(this.#entries ?? []),
    ];
  }

  compare(): Difference {
    const { object } = this;
    if (Object.getPrototypeOf(object) !== this.#prototype || Object.isExtensible(object) !== this.#isExtensible)
      return 'prototype or extensibility';
    const keys = this.#keys;
    if (!areSame(keys, this.#listKeys(object as never)) || !this.#hasSameEntries()) return 'shape';
    let difference: Difference = 'none';
    for (let index = 0; index < keys.length; index++) {
      const recorded = this.#descriptors[index];
      if (!recorded) continue;
      const present = Object.getOwnPropertyDescriptor(object, keys[index]!)!;
      if (!haveSameShape(present, recorded)) return 'shape';
      if (!Object.is(present.value, recorded.value)) difference = 'values';
    }
    return difference;
  }

  /** Makes the object as it was. Returns false if it cannot be, as when it has been frozen. */
  restore(): boolean {
    if (this.compare() === 'none') return true;
    const { object } = this;
    Reflect.setPrototypeOf(object, this.#prototype as object | null);
    if (!this.#hasSameEntries()) this.#restoreEntries();
    // An array's length takes care of its elements, whatever their place among the keys.
    if (Array.isArray(object))
      Reflect.defineProperty(object, 'length', this.#descriptors[this.#keys.indexOf('length')]!);
    const present = this.#listKeys(object as never);
    const firstOutOfPlace = present.findIndex((key, index) => key !== this.#keys[index]);
    // From the end, since V8 can take back the last property that was added without making the object a dictionary.
    if (firstOutOfPlace >= 0)
      for (const key of present.slice(firstOutOfPlace).reverse()) Reflect.deleteProperty(object, key);
    this.#keys.forEach((key, index) => Reflect.defineProperty(object, key, this.#descriptors[index] ?? {}));
    return this.compare() === 'none';
  }

  #hasSameEntries(): boolean {
    return !this.#collection || areSame(entriesOf(this.object as Collection, this.#collection), this.#entries);
  }

  #restoreEntries(): void {
    const entries = this.#entries!;
    const put = this.#collection === Map.prototype ? Map.prototype.set : Set.prototype.add;
    this.#collection!.clear.call(this.object);
    for (let at = 0; at < entries.length; at += 2) Reflect.apply(put, this.object, [entries[at], entries[at + 1]]);
  }
}
