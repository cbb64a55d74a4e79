// A holder is one place where a package keeps state, on the calling thread. It knows which of its slots the application has changed.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { areSame, chainOf, countKeys, hasJustElements, ownKeys, ownValue } from '../base/objects.ts';
import { readWeakEntries } from '../base/weak-collections.ts';
import { fieldWatcher } from '../closures/cells.ts';
import { closureOf } from '../closures/closure.ts';
import type { Variable } from '../closures/variable.ts';
import { privateFieldsOf } from '../packages/lineage.ts';
import {
  bytesOf,
  countBornWith,
  flatEntries,
  hasEntries,
  isBlank,
  PROTOTYPE,
  readEntries,
  readProperties,
  readWeakSlots,
  type Parts,
  type SlotKind,
} from '../pipe/state-slots.ts';

export type SlotMap = Map<unknown, Parts>;

/** Where a holder was found. */
export interface Whereabouts {
  /** The variable or the property that has it. */
  name: string;
  /** The variable or the export that the way to it starts from. */
  branch: string;
  depth: number;
  /** The functions that see that variable. */
  neighbours?: object[] | undefined;
}

const NO_SETTER = Symbol('a data property');

let lastId = 0;

export abstract class Holder {
  readonly id = ++lastId;
  abstract readonly kind: SlotKind;
  /** The object; or, for a variable, a function that names it. */
  readonly target: object;
  readonly place: Whereabouts;
  /** Counts up whenever what must be carried changes. */
  version = 0;
  /** As they were at the last look. */
  slots: SlotMap;
  /** The keys that have differed from a fresh load's, and whether a fresh load lacks each. */
  changed: Map<unknown, boolean> | undefined;
  /** Keys that are not carried, although they have changed. */
  withheld: Set<unknown> | undefined;
  /** Whether it holds, or stands beside, something random. */
  isRandom = false;
  /** Whether a worker's is to have no slots but these. */
  isCarriedWhole = false;
  /** Whether it holds work that waits on the calling thread. Worked out when it first changes. */
  isQueue: boolean | undefined;

  constructor(target: object, place: Whereabouts, slots: SlotMap) {
    this.target = target;
    this.place = place;
    this.slots = slots;
  }

  get carried(): unknown[] {
    return [...(this.changed?.keys() ?? [])].filter((key) => !this.withheld?.has(key));
  }

  /** Much cheaper than `look`, and may miss a change of attributes, or a new weak entry. */
  abstract seemsSame(): boolean;

  /** Gives the keys that have changed since the last look. */
  look(): unknown[] {
    const [before, slots] = [this.slots, this.read()];
    const keys: unknown[] = [];
    for (const [key, parts] of slots) if (!areSame(parts, before.get(key))) keys.push(key);
    if (keys.length > 0 || slots.size !== before.size)
      for (const key of before.keys()) if (!slots.has(key)) keys.push(key);
    this.slots = slots;
    for (const key of keys) this.noteChange(key, !before.has(key));
    return keys;
  }

  noteChange(key: unknown, wasAbsent: boolean): void {
    const changed = (this.changed ??= new Map());
    if (!changed.has(key)) changed.set(key, wasAbsent);
    else if (changed.get(key) && !this.slots.has(key)) changed.delete(key);
    if (!this.withheld?.has(key)) this.version++;
  }

  /** Returns whether that is new. */
  carryWhole(): boolean {
    if (this.isCarriedWhole) return false;
    this.isCarriedWhole = true;
    for (const key of this.slots.keys()) if (!this.changed?.has(key)) this.noteChange(key, false);
    this.changed ??= new Map();
    this.version++;
    return true;
  }

  withhold(key: unknown): void {
    if (this.withheld?.has(key)) return;
    (this.withheld ??= new Set()).add(key);
    this.version++;
  }

  protected abstract read(): SlotMap;
}

function plainElementsIn(slots: SlotMap): unknown[] | undefined {
  const length = slots.get('length')![1] as number;
  // The other two are its length and its prototype.
  if (slots.size !== length + 2) return undefined;
  const parts = Array.from({ length }, (_, index) => slots.get(String(index)));
  return parts.every((each) => each?.length === 2 && each[1] !== undefined) ? parts.map((each) => each![1]) : undefined;
}

export class PropertyHolder extends Holder {
  readonly kind = 'properties';
  /** Each key, with its value or getter and its setter, in turn. */
  #flat: unknown[] | undefined;
  /** Of an array that has nothing else. */
  #elements: unknown[] | undefined;
  #keyCount = 0;
  #prototype: unknown;

  seemsSame(): boolean {
    const { target } = this;
    const flat = this.#flat ?? this.#flatten();
    if (Object.getPrototypeOf(target) !== this.#prototype) return false;
    if (this.#elements) return hasJustElements(target as unknown[], this.#elements);
    if (countKeys(target) !== this.#keyCount) return false;
    for (let at = 0; at < flat.length; at += 3) {
      const found = Object.getOwnPropertyDescriptor(target, flat[at] as PropertyKey);
      if (!found) return false;
      const isSame =
        found.writable === undefined
          ? found.get === flat[at + 1] && found.set === flat[at + 2]
          : flat[at + 2] === NO_SETTER && Object.is(found.value, flat[at + 1]);
      if (!isSame) return false;
    }
    return true;
  }

  protected read(): SlotMap {
    this.#flat = undefined;
    return readProperties(this.target);
  }

  #flatten(): unknown[] {
    const flat: unknown[] = (this.#flat = []);
    for (const [key, parts] of this.slots) {
      if (key === PROTOTYPE) this.#prototype = parts[1];
      else flat.push(key, parts[1], parts.length === 3 ? parts[2] : NO_SETTER);
    }
    this.#keyCount = flat.length / 3 + countBornWith(this.target);
    this.#elements = Array.isArray(this.target) ? plainElementsIn(this.slots) : undefined;
    return flat;
  }
}

export class EntryHolder extends Holder {
  readonly kind = 'entries';
  #entries: unknown[] | undefined;

  seemsSame(): boolean {
    return hasEntries(this.target, (this.#entries ??= flatEntries(this.slots)));
  }

  protected read(): SlotMap {
    this.#entries = undefined;
    return readEntries(this.target);
  }
}

/** What a weak collection has for the package's own objects. What it has for any other goes with that object. */
export class WeakEntryHolder extends Holder {
  readonly kind = 'weak entries';
  readonly #keys: unknown[];

  constructor(target: object, place: Whereabouts, keys: unknown[]) {
    super(target, place, readWeakSlots(target, keys));
    this.#keys = keys;
  }

  seemsSame(): boolean {
    const { slots, target } = this;
    const present = slots.size > 0 ? readWeakEntries(target, [...slots.keys()]) : [];
    return (
      present.length === 2 * slots.size &&
      present.every((each, at) => at % 2 === 0 || Object.is(each, slots.get(present[at - 1])![0]))
    );
  }

  protected read(): SlotMap {
    return readWeakSlots(this.target, this.#keys);
  }
}

/** A buffer that is empty in a fresh load, such as a table that is filled on first use. Only that first filling is followed. */
export class BytesHolder extends Holder {
  readonly kind = 'bytes';

  constructor(view: ArrayBufferView, place: Whereabouts) {
    super(view, place, new Map());
    this.look();
  }

  seemsSame(): boolean {
    return this.slots.size > 0 || isBlank(this.target as ArrayBufferView);
  }

  protected read(): SlotMap {
    if (this.seemsSame()) return this.slots;
    return new Map([['bytes', [bytesOf(this.target as ArrayBufferView).toString('latin1')]]]);
  }
}

export class VariableHolder extends Holder {
  readonly kind = 'variable';
  /** A worker's may stay ahead of it. */
  isCounter = false;
  #known: Variable | undefined;

  constructor(namer: object, place: Whereabouts, value: unknown) {
    super(namer, place, new Map([[place.name, [value]]]));
  }

  /** Whether reading it takes the inspector. */
  get isCostly(): boolean {
    return !this.#known?.isQuickToRead;
  }

  seemsSame(): boolean {
    return Object.is(this.#value, this.slots.get(this.place.name)![0]);
  }

  protected read(): SlotMap {
    return new Map([[this.place.name, [this.#value]]]);
  }

  get #value(): unknown {
    return this.#variable?.value;
  }

  get #variable(): Variable | undefined {
    return (this.#known ??= closureOf(this.target)!.variables.get(this.place.name));
  }
}

/** The private fields that one class declares, on one object. */
export class FieldHolder extends Holder {
  readonly kind = 'fields';
  readonly type: object;
  #watcher: (() => unknown[]) | undefined;
  #values: unknown[] | undefined;

  constructor(target: object, place: Whereabouts, slots: SlotMap, type: object) {
    super(target, place, slots);
    this.type = type;
  }

  seemsSame(): boolean {
    const before = this.#values;
    this.#watcher ??= fieldWatcher(this.target, this.type, [...this.slots.keys()] as string[]);
    return areSame((this.#values = this.#watcher()), before);
  }

  protected read(): SlotMap {
    const fields = privateFieldsOf(this.target).filter(({ type }) => type === this.type);
    return new Map(fields.map(({ name, value }) => [name, [value]]));
  }
}

/** The functions that are likeliest to write a holder's slots. */
export function writersOf(holder: Holder): object[] {
  if (holder instanceof VariableHolder) return holder.place.neighbours!;
  const { target } = holder;
  const homes = [...chainOf(target), ownValue(target, 'prototype')].filter(isObject);
  const members = homes.flatMap((home) => ownKeys(home).map((key) => ownValue(home, key)));
  return members.filter((member): member is object => typeof member === 'function' && !types.isProxy(member));
}
