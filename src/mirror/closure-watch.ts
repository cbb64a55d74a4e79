// A function in a result may be the caller's original only if the block has changed nothing that it closes over. Otherwise
// the original would act on the caller's old state, beside the new one in the result.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { areSame, constructorOf, findMember, ownValue } from '../base/objects.ts';
import { isWeakCollection } from '../base/weak-collections.ts';
import { fieldWatcher, readCell } from '../closures/cells.ts';
import { kinds } from '../pipe/kinds.ts';
import { capturedBy, rebuilt } from '../rebuild/functions.ts';
import type { Unpacking } from '../rebuild/unpack.ts';
import type { KeptCopy } from './kept-copy.ts';
import { Slots } from './slots.ts';

/** Whatever lies beyond this many objects counts as changed. */
const MOST_RECORDED = 10_000;

export interface ObjectRecord {
  slots: Slots;
  /** Of a date, a URL or the like. */
  parts: unknown[] | undefined;
}

type Fields = NonNullable<Unpacking['privateFields']>;

/** Classes and prototypes always come back as the originals, so that `instanceof` holds. */
function isClassOrPrototype(object: object): boolean {
  if (types.isProxy(object)) return false;
  if (typeof object !== 'function') return Object.hasOwn(object, 'constructor') && constructorOf(object) !== undefined;
  const prototype = ownValue(object, 'prototype');
  if (!isObject(prototype) || types.isGeneratorFunction(object)) return false;
  if (types.isProxy(prototype)) return true;
  const isPlain = Object.getPrototypeOf(prototype) === Object.prototype && Reflect.ownKeys(prototype).length <= 1;
  return !isPlain || rebuilt.get(object)?.head.kind === 'class' || /^[A-Z]/.test(String(ownValue(object, 'name')));
}

/** Their contents are not recorded. */
const isUnwatched = (object: object): boolean =>
  ArrayBuffer.isView(object)
    ? !types.isSharedArrayBuffer(object.buffer)
    : types.isArrayBuffer(object) || isWeakCollection(object);

const isLong = (object: object): boolean =>
  !types.isProxy(object) && Array.isArray(object) && object.length > MOST_RECORDED;

/** What can change in it, and shows in none of its properties. */
export function changingParts(object: object): unknown[] | undefined {
  if (types.isDate(object)) return [Date.prototype.getTime.call(object)];
  const prototype: unknown = Object.getPrototypeOf(object);
  if (prototype === Object.prototype || prototype === null || typeof object === 'function') return undefined;
  const name = findMember(object, Symbol.toStringTag);
  const kind = typeof name === 'object' ? kinds[String(name.descriptor.value)] : undefined;
  try {
    return (kind?.hidesState && !kind.reset && kind.parts(object as never)) || undefined;
  } catch {
    // It has only the class's prototype.
    return undefined;
  }
}

const valuesOf = (object: object): unknown[] => Reflect.ownKeys(object).map((key) => ownValue(object, key));

export class ClosureWatch {
  readonly unpacking: Unpacking;
  readonly #earlier: ClosureWatch | KeptCopy | undefined;
  readonly #records = new Map<object, ObjectRecord | undefined>();
  #shared: Set<unknown> | undefined;
  #fields: Map<object, Fields> | undefined;

  /** Records what the tape's functions close over, but for the block itself, before that runs. */
  constructor(unpacking: Unpacking, block: unknown, earlier?: ClosureWatch | KeptCopy) {
    this.unpacking = unpacking;
    this.#earlier = earlier;
    const queue: unknown[] = unpacking.closures?.filter((fn) => fn !== block) ?? [];
    for (const object of queue) {
      if (!isObject(object) || this.#records.has(object) || this.#isShared(object) || isClassOrPrototype(object))
        continue;
      if (this.#records.size === MOST_RECORDED) break;
      const slots =
        types.isProxy(object) || isUnwatched(object) || isLong(object) ? undefined : Slots.of(object, false);
      this.#records.set(object, slots && { slots, parts: changingParts(object) });
      if (!isLong(object)) for (const held of this.#heldBy(object, slots)) if (isObject(held)) queue.push(held);
    }
  }

  recordOf(object: object): ObjectRecord | undefined {
    return this.#records.get(object) ?? this.#earlier?.recordOf(object);
  }

  isLoaded(value: unknown): boolean {
    if (this.#earlier?.isLoaded(value)) return true;
    return this.#isShared(value) && !this.#earlier?.recordOf(value as object) && !isUnwatched(value as object);
  }

  /** Gives the test for one result. */
  judge(): (value: unknown) => boolean {
    const unchanged = new Set<unknown>();
    return (value) => {
      if (typeof value !== 'function' || !capturedBy.has(value)) return false;
      const seen = new Set<unknown>([value]);
      for (const object of seen as Set<object>) {
        if (unchanged.has(object) || isClassOrPrototype(object) || (!capturedBy.has(object) && this.isLoaded(object)))
          continue;
        const record = this.recordOf(object);
        if (!this.#isAsRecorded(object, record)) return true;
        for (const held of this.#heldBy(object, record?.slots)) if (isObject(held)) seen.add(held);
      }
      for (const object of seen) unchanged.add(object);
      return false;
    };
  }

  #isShared(value: unknown): boolean {
    return (this.#shared ??= new Set(this.unpacking.shared)).has(value);
  }

  #fieldsOf(object: object): Fields {
    if (!this.#fields) {
      this.#fields = new Map();
      for (const each of [...(this.#earlier?.unpacking.privateFields ?? []), ...(this.unpacking.privateFields ?? [])])
        this.#fields.set(each.target, [...(this.#fields.get(each.target) ?? []), each]);
    }
    return this.#fields.get(object) ?? [];
  }

  #heldBy(object: object, slots: Slots | undefined): unknown[] {
    const contents = slots?.contents ?? (types.isProxy(object) || isUnwatched(object) ? [] : valuesOf(object));
    return contents.concat(capturedBy.get(object) ?? [], ...this.#fieldsOf(object).map(({ values }) => values));
  }

  #isAsRecorded(object: object, record: ObjectRecord | undefined): boolean {
    if (types.isProxy(object)) return true;
    if (isUnwatched(object) || (record ? record.slots.compare() !== 'none' : !Object.isFrozen(object))) return false;
    const parts = changingParts(object);
    if (parts && !areSame(parts, record?.parts)) return false;
    if (rebuilt.get(object)?.variables?.some(([cell, first]) => !Object.is(readCell(cell), first))) return false;
    return this.#fieldsOf(object).every(({ type, names, values }) => {
      const present = fieldWatcher(object, type, names)();
      return present.length === values.length
        ? areSame(present, values)
        : values.every((each) => present.includes(each));
    });
  }
}
