// A worker's copy of a baseline. Each call changes it, by its own tape and by what its block does, and it is then put back.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { areSame, ownValue } from '../base/objects.ts';
import { countWeakEntries, isWeakCollection, weakEntryReader } from '../base/weak-collections.ts';
import { fieldWatcher, readCell, setFields } from '../closures/cells.ts';
import { inOneMoment } from '../closures/moment.ts';
import { readWeakKeys } from '../inspect/internals.ts';
import { kinds } from '../pipe/kinds.ts';
import { writeWeakSlot } from '../pipe/state-slots.ts';
import type { Tape } from '../pipe/tape.ts';
import { rebuilt } from '../rebuild/functions.ts';
import { resolveReference } from '../rebuild/references.ts';
import { randomFill } from '../rebuild/steps.ts';
import { LOADING_MAKERS, Unpacking, type Observer, type UnpackOptions } from '../rebuild/unpack.ts';
import type { Cell } from '../syntax/factory.ts';
import { changingParts, type ObjectRecord } from './closure-watch.ts';
import { Slots } from './slots.ts';

/** Returns false if it could not. */
type Restore = () => boolean;

function cellRestorer(cell: Cell): Restore {
  const value = readCell(cell);
  return () => Object.is(readCell(cell), value) || Reflect.set(cell, 'v', value);
}

function bytesRestorer(buffer: ArrayBuffer): Restore {
  const bytes = new Uint8Array(buffer);
  const recorded = bytes.slice();
  // This throws for a buffer that has been transferred.
  return () => (bytes.set(recorded), true);
}

function kindRestorer(value: object, name: string): Restore {
  const kind = kinds[name]!;
  const parts = kind.parts(value as never)!;
  return () => {
    kind.reset?.(value as never, ...(parts as never[]));
    return !kind.canChange || areSame(parts, kind.parts(value as never)!);
  };
}

function fieldsRestorer(target: object, type: object, names: string[], values: unknown[]): Restore {
  const read = fieldWatcher(target, type, names);
  const recorded = read();
  return () => areSame(read(), recorded) || setFields(target, type, names, values);
}

/** With `isOwn`, it is a copy, and must lose the entries for any other keys too, such as a built-in class. */
function weakRestorer(collection: object, keys: unknown[], isOwn: boolean): Restore {
  const read = weakEntryReader(collection, keys);
  const recorded = read();
  return () => {
    const present = read();
    const hasOthers = isOwn && 2 * countWeakEntries(collection) > present.length;
    if (!hasOthers && areSame(present, recorded)) return true;
    const unwanted = hasOthers ? inOneMoment(() => readWeakKeys(collection)) : present.filter((_, at) => at % 2 === 0);
    for (const key of unwanted) writeWeakSlot(collection, key as object, undefined);
    for (let at = 0; at < recorded.length; at += 2)
      writeWeakSlot(collection, recorded[at] as object, [recorded[at + 1]]);
    return true;
  };
}

const countListeners = (): number => process.eventNames().reduce((sum, name) => sum + process.listenerCount(name), 0);

/** Reading a tape makes its buffers the application's, and the tape may have to be read again. */
const withOwnBuffers = (tape: Tape): Tape => tape.map((entry) => (types.isArrayBuffer(entry) ? entry.slice(0) : entry));

export class KeptCopy implements Observer {
  readonly unpacking: Unpacking;
  readonly #loaded = new Set<unknown>();
  readonly #overlooked = new Set<unknown>();
  readonly #hidingState = new Set<unknown>();
  /** Each is called once the tape has been read. */
  readonly #pending: (() => Restore)[] = [];
  readonly #restorers: Restore[];
  readonly #slots: Slots[] = [];
  readonly #parts = new Map<unknown, unknown[] | undefined>();
  #slotsByObject: Map<object, Slots> | undefined;
  /** Packages' variables, which calls with other baselines set too. */
  readonly #packageCells: Restore[] = [];
  #listeners = 0;

  constructor(tape: Tape, options: UnpackOptions) {
    this.unpacking = new Unpacking(withOwnBuffers(tape), { ...options, observer: this });
    this.#restorers = this.#pending.splice(0).map((record) => record());
    const { values } = this.unpacking;
    // A generator function's copy comes with a prototype that is not on the tape.
    const generators = values.filter((value) => rebuilt.has(value as object) && types.isGeneratorFunction(value));
    for (const value of [...values, ...generators.map((fn) => ownValue(fn as object, 'prototype'))]) {
      if (!isObject(value) || types.isProxy(value) || this.#loaded.has(value)) continue;
      const slots = !this.#overlooked.has(value) && Slots.of(value, this.#hidingState.has(value));
      if (slots) this.#slots.push(slots);
      if (types.isArrayBuffer(value)) this.#restorers.push(bytesRestorer(value));
      for (const cell of Object.values(rebuilt.get(value)?.runtime.variables ?? {}))
        this.#restorers.push(cellRestorer(cell));
    }
  }

  made(value: unknown, maker: string, parts: unknown[]): void {
    const [first] = parts;
    const kind = maker === 'kind' || maker === 'url' ? kinds[first as string] : undefined;
    const isOfLoadedClass = (maker === 'prototypeOf' || maker === 'member') && this.#loaded.has(first);
    if (LOADING_MAKERS.has(maker) || isOfLoadedClass || kind?.isShared) this.#loaded.add(value);
    if (kind) this.#parts.set(value, changingParts(value as object));
    if (kind?.hidesState ?? maker === 'promise') this.#hidingState.add(value);
    // Only the variable of a package that could not be surveyed comes with its value.
    const bringsValue = maker === 'packageCell' && parts.length > 3;
    if (bringsValue) this.#packageCells.push(cellRestorer(value as Cell));
    if (kind?.canChange ?? kind?.reset) this.#pending.push(() => kindRestorer(value as object, first as string));
  }

  stepped(step: string, [target, type, names, ...values]: unknown[]): void {
    if (step === 'privateFields')
      this.#pending.push(() => fieldsRestorer(target as object, type as object, String(names).split(','), values));
    if (step === 'overlook') this.#overlooked.add(target);
    if (step === 'watchWeak') this.#watchWeak(typeof target === 'string' ? this.#load(target) : target);
  }

  /** How the object was before any call. Gives `undefined` for one that is not a copy of its, or that cannot change. */
  recordOf(object: object): ObjectRecord | undefined {
    const slots = (this.#slotsByObject ??= new Map(this.#slots.map((each) => [each.object, each]))).get(object);
    return slots && { slots, parts: this.#parts.get(object) };
  }

  isLoaded(value: unknown): boolean {
    return this.#loaded.has(value);
  }

  beforeCall(): void {
    this.#listeners = countListeners();
    for (const restore of this.#packageCells) restore();
    this.unpacking.randomPools?.forEach(randomFill);
  }

  #load(locator: string): unknown {
    try {
      const value = resolveReference(locator);
      this.#loaded.add(value);
      return value;
    } catch {
      // A package that does not load here has nothing to watch.
      return undefined;
    }
  }

  #watchWeak(collection: unknown): void {
    if (!isWeakCollection(collection)) return;
    // What a package's collection holds for the package's own objects is its own business.
    const isOwn = !this.#loaded.has(collection);
    const isOurs = (key: unknown): boolean => isOwn || !(this.#loaded.has(key) || this.#overlooked.has(key));
    this.#pending.push(() => weakRestorer(collection, this.unpacking.values.filter(isOurs), isOwn));
  }

  /** Returns false if the copy is spoilt, and must be made again from its tape. */
  restore(): boolean {
    // A listener that the block has left could change the copy during a later call.
    if (countListeners() > this.#listeners) return false;
    try {
      return this.#slots.every((slots) => slots.restore()) && this.#restorers.every((restore) => restore());
    } catch {
      return false;
    }
  }
}
