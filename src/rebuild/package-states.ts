// Brings this side's packages to the state that a tape has carried, and takes back what the next call does not carry.
import { CaptureError } from '../base/errors.ts';
import { areSame } from '../base/objects.ts';
import { fieldWatcher, readCell, setFields } from '../closures/cells.ts';
import { readClosure, readPrivateFields, readVariable } from '../inspect/internals.ts';
import { release } from '../inspect/session.ts';
import * as slots from '../pipe/state-slots.ts';
import type { Parts, SlotKind } from '../pipe/state-slots.ts';
import { sourceOf } from '../syntax/analyse.ts';
import { openPackageVariable } from './package-variables.ts';

const MOST_WRAPPING_SCOPES = 2;

/** The changed slots of one holder. */
export interface CarriedSlots {
  /** Without parts, the slot has been removed. */
  readonly wanted: Map<unknown, Parts | undefined>;
  /** Puts them in place, again if a block has changed them. */
  apply(): void;
  undo(): void;
}

interface Access {
  read(key: never): Parts | undefined;
  write(key: never, parts: Parts | undefined): void;
}

function wraps(present: unknown, wanted: unknown): boolean {
  if (typeof present !== 'function' || typeof wanted !== 'function' || present === wanted) return false;
  const scopes = readClosure(present)?.scopes.slice(0, -1).slice(0, MOST_WRAPPING_SCOPES) ?? [];
  return scopes.some((scope) => Object.keys(scope.object).some((name) => readVariable(scope, name) === wanted));
}

/**
 * A plugin that a block installs wraps the function that it finds, and notes elsewhere that it need not do so again. So its
 * wrapper stays in the slot, for as long as the caller has a function with the same source there.
 */
const wrappers = new WeakMap<object, Map<unknown, { source: string; parts: Parts }>>();

class SingleSlots implements CarriedSlots {
  readonly wanted = new Map<unknown, Parts | undefined>();
  protected readonly target: object;
  readonly #access: Access;
  #before: [never, Parts | undefined][] | undefined;

  constructor(target: object, access: Access) {
    this.target = target;
    this.#access = access;
  }

  apply(): void {
    const { read, write } = this.#access;
    const isAgain = this.#before !== undefined;
    this.#before ??= [...this.wanted.keys()].map((key) => [key as never, read(key as never)]);
    for (const [key, parts] of this.wanted) {
      const present = read(key as never);
      if (parts ? areSame(parts, present) : !present) continue;
      if (isAgain) this.#noteWrapper(key, present);
      const wrapper = wrappers.get(this.target)?.get(key);
      const fn = parts?.at(-1);
      if (wrapper && typeof fn === 'function' && sourceOf(fn) === wrapper.source) this.wanted.set(key, wrapper.parts);
      write(key as never, this.wanted.get(key));
    }
  }

  undo(): void {
    for (const [key, parts] of this.#before?.reverse() ?? []) {
      this.#noteWrapper(key, this.#access.read(key));
      this.#access.write(key, parts);
    }
    this.#before = undefined;
  }

  #noteWrapper(key: unknown, present: Parts | undefined): void {
    const fn = this.wanted.get(key)?.at(-1);
    if (!wraps(present?.at(-1), fn)) return;
    const known = wrappers.get(this.target) ?? new Map<unknown, { source: string; parts: Parts }>();
    const source = known.get(key)?.parts.at(-1) === fn ? known.get(key)!.source : sourceOf(fn as object);
    wrappers.set(this.target, known.set(key, { source, parts: present! }));
  }
}

class AllProperties extends SingleSlots {
  override apply(): void {
    for (const key of Object.keys(this.target)) if (!this.wanted.has(key)) Reflect.deleteProperty(this.target, key);
    super.apply();
  }
}

/** A collection is put back whole, since what a block adds to it may be tied to copies that are put back too. */
class Entries implements CarriedSlots {
  readonly wanted = new Map<unknown, Parts | undefined>();
  readonly #collection: object;
  readonly #keepsOwn: boolean;
  #before: Map<unknown, Parts> | undefined;
  #entries: unknown[] = [];

  constructor(collection: object, keepsOwn: boolean) {
    this.#collection = collection;
    this.#keepsOwn = keepsOwn;
  }

  apply(): void {
    if (this.#before && slots.hasEntries(this.#collection, this.#entries)) return;
    this.#before ??= slots.readEntries(this.#collection);
    const merged = new Map(this.#keepsOwn ? this.#before : []);
    for (const [key, parts] of this.wanted) {
      if (parts) merged.set(key, parts);
      else merged.delete(key);
    }
    slots.writeEntries(this.#collection, merged);
    this.#entries = slots.flatEntries(merged);
  }

  undo(): void {
    if (this.#before) slots.writeEntries(this.#collection, this.#before);
    this.#before = undefined;
  }
}

/** It never goes back, so that this side does not give one id twice. */
class Counter implements CarriedSlots {
  readonly wanted = new Map<unknown, Parts | undefined>();
  readonly #access: Access;

  constructor(access: Access) {
    this.#access = access;
  }

  apply(): void {
    const { read, write } = this.#access;
    for (const [key, parts] of this.wanted)
      if (!((read(key as never)![0] as number) >= (parts![0] as number))) write(key as never, parts);
  }

  undo(): void {}
}

/** A table is filled once, and stays. */
class Bytes implements CarriedSlots {
  readonly wanted = new Map<unknown, Parts | undefined>();
  readonly #view: ArrayBufferView;

  constructor(view: ArrayBufferView) {
    this.#view = view;
  }

  apply(): void {
    for (const parts of this.wanted.values())
      if (slots.isBlank(this.#view)) slots.bytesOf(this.#view).write(parts![0] as string, 'latin1');
    this.wanted.clear();
  }

  undo(): void {}
}

function variableAccess(fn: object, easySource: string | undefined, owner: string): Access {
  const cellOf = (name: string): { v: unknown } => {
    const cell = openPackageVariable(fn, name, easySource);
    if (cell) return cell;
    const advice = "If it is a setting, make it in a pool's setup, and not on the calling thread.";
    throw new CaptureError(`${owner} has changed its variable ${name}, which cannot be set in the worker\n${advice}`, {
      path: name,
    });
  };
  return {
    read: (name) => [readCell(cellOf(name))],
    write: (name, parts) => void (cellOf(name).v = parts![0]),
  };
}

function fieldAccess(target: object, type: object): Access {
  return {
    read(name: string) {
      const watched = fieldWatcher(target, type, [name])();
      return watched.length === 1 ? watched : [readPrivateFields(target).findLast(([found]) => found === name)?.[1]];
    },
    write: (name, parts) => setFields(target, type, [name], [parts![0]]),
  };
}

/** `means` is the class of a private field, or the source of a function through which a variable opens directly. `owner` names the package. */
export function carriedSlots(target: object, kind: SlotKind, means: never, owner: string): CarriedSlots {
  if (kind === 'entries' || kind === 'all entries') return new Entries(target, kind === 'entries');
  if (kind === 'counter') return new Counter(variableAccess(target, means, owner));
  if (kind === 'bytes') return new Bytes(target as ArrayBufferView);
  if (kind === 'variable') return new SingleSlots(target, variableAccess(target, means, owner));
  if (kind === 'weak entries') {
    return new SingleSlots(target, {
      read: (key) => slots.readWeakSlots(target, [key]).get(key),
      write: (key, parts) => slots.writeWeakSlot(target, key, parts),
    });
  }
  if (kind === 'fields') return new SingleSlots(target, fieldAccess(target, means));
  return new (kind === 'all properties' ? AllProperties : SingleSlots)(target, {
    read: (key) => slots.readProperty(target, key),
    write: (key, parts) => slots.writeProperty(target, key, parts),
  });
}

let applied: CarriedSlots[] = [];
let isSetAside = false;
/** No block has run since they were last put in place. */
let isUntouched = false;

export function applyState(wanted: CarriedSlots[]): void {
  if (wanted.length === 0 && applied.length === 0) return;
  const isSame = areSame(wanted, applied);
  if (isSame && isUntouched && !isSetAside) return;
  if (!isSame) {
    const staying = new Set(wanted);
    for (const each of applied.toReversed()) if (!staying.has(each)) each.undo();
  }
  applied = wanted;
  isSetAside = isUntouched = false;
  for (const each of wanted) each.apply();
  release();
}

/** Undoes what a block has done to the carried slots, while nobody waits, so that the next call need not. */
export function repairState(): void {
  try {
    applyState(applied);
    isUntouched = true;
  } catch {
    // The next call that needs that slot will report it.
  }
}

/** A block is about to run, and may change anything. */
export function exposeState(): void {
  isUntouched = false;
}

/** Locators hold for packages as they were loaded. This makes them so, until `restoreState`. */
export function setStateAside(): void {
  if (isSetAside) return;
  for (const each of applied.toReversed()) each.undo();
  isSetAside = true;
}

export function restoreState(): void {
  if (isSetAside) applyState(applied);
  isSetAside = false;
}
