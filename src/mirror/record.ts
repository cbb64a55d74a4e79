// The caller's record of what a kept tape was written from, and the comparison of the application's objects with it.
import { types } from 'node:util';
import { areSame, sizeOf } from '../base/objects.ts';
import type { Recorder, Rewrite, Writer } from '../capture/writer.ts';
import type { Variable } from '../closures/variable.ts';
import { lineageOf } from '../packages/lineage.ts';
import { hidesState } from '../pipe/kinds.ts';
import { NOTHING } from '../syntax/use.ts';
import { Elements, hasComputedElements } from './elements.ts';
import { Slots } from './slots.ts';

/** Comparing the elements of a longer array one by one costs more than copying them. */
const LONGEST_ARRAY = 2048;
const MOST_ENTRIES = 20_000;
const MOST_OBJECTS = 30_000;
const LONGEST_TAPE = 600_000;

/** Thrown by `giveUp`. */
export class NotKeepable {
  readonly id: number;

  constructor(id: number) {
    this.id = id;
  }
}

/** Something of the kept value `id` differs. Without `rewrite`, the worker's copy cannot be brought up to date. */
export interface Change {
  id: number;
  rewrite: Rewrite | undefined;
}

interface Contents {
  id: number;
  slots: Slots | Elements;
  fill: Rewrite;
}

interface Watch extends Change {
  read(): readonly unknown[];
  recorded: readonly unknown[];
}

interface WatchedVariable extends Change {
  variable: Variable;
  recorded: unknown;
}

const afterEmptying =
  (fill: Rewrite): Rewrite =>
  (writer, id) => {
    writer.step('empty', id);
    return fill(writer, id);
  };

export class Record implements Recorder {
  readonly #walk: Writer;
  readonly #contents: Contents[] = [];
  readonly #watches: Watch[] = [];
  readonly #overlooked = new Set<number>();
  #variables: WatchedVariable[] = [];

  constructor(walk: Writer) {
    this.#walk = walk;
  }

  contents(id: number, fill: Rewrite): void {
    if (this.#overlooked.has(id)) return;
    const { values, tape } = this.#walk;
    const object = values[id] as object;
    const size = types.isMap(object) || types.isSet(object) ? sizeOf(object) : 0;
    const isArray = Array.isArray(object);
    if (size > MOST_ENTRIES || (isArray && (object.length > LONGEST_ARRAY || hasComputedElements(object))))
      this.giveUp(id);
    if (values.length > MOST_OBJECTS || tape.length > LONGEST_TAPE) this.giveUp(id);
    const slots =
      (isArray && Elements.of(object)) ||
      Slots.of(object, hidesState(lineageOf(Object.getPrototypeOf(object) as object | null).base));
    if (slots) this.#contents.push({ id, slots, fill });
  }

  watch(id: number, read: () => readonly unknown[], rewrite?: Rewrite): void {
    this.#watches.push({ id, read, recorded: read(), rewrite });
  }

  variable(id: number, variable: Variable, rewrite?: Rewrite): void {
    if (!variable.isConstant) this.#variables.push({ id, variable, recorded: variable.value, rewrite });
  }

  overlook(id: number): void {
    this.#overlooked.add(id);
    this.#walk.step('overlook', id);
  }

  weakKeys(): unknown[] {
    return this.#walk.values.filter((value, id) => typeof value !== 'string' && !this.#overlooked.has(id));
  }

  giveUp(id: number): never {
    throw new NotKeepable(id);
  }

  findChanges(): Change[] {
    const changes: Change[] = [];
    for (const { id, slots, fill } of this.#contents) {
      const difference = slots.compare();
      if (difference === 'none') continue;
      // Filling an array again does not shorten it.
      if (difference === 'values' && !Array.isArray(slots.object)) changes.push({ id, rewrite: fill });
      else if (difference === 'prototype or extensibility' || !slots.canBeEmptied)
        changes.push({ id, rewrite: undefined });
      else changes.push({ id, rewrite: afterEmptying(fill) });
    }
    for (const watch of this.#watches) if (!areSame(watch.read(), watch.recorded)) changes.push(watch);
    this.#variables = this.#variables.filter((watched) => {
      const isSame = Object.is(watched.variable.value, watched.recorded);
      if (!isSame) changes.push(watched);
      return !(isSame && watched.variable.isConstant);
    });
    return changes;
  }

  /** Writes, on the tape of a call, the steps that bring the worker's copy up to date for that call. */
  writeChanges(writer: Writer, changes: Change[]): void {
    const { values, trail } = this.#walk;
    for (const { id, rewrite } of changes) {
      writer.write(values[id], trail.keyFor(id), NOTHING);
      const localId = writer.ids.get(values[id])!;
      writer.later(localId, () => {
        if (rewrite!(writer, localId) === false) writer.clash(id);
      });
    }
  }
}
