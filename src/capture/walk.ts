import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { Ledger } from '../pipe/ledger.ts';
import { refusalError, type Refusal } from '../pipe/stand-in.ts';
import { looksLikeOp, Op, type Tape } from '../pipe/tape.ts';
import { WHOLE, type Use } from '../syntax/use.ts';
import { Buffers } from './buffers.ts';
import { writeFunction } from './functions.ts';
import { Globals } from './globals.ts';
import { checkSize, MOST_NESTING } from './limits.ts';
import { writeObject, writeSymbol } from './objects.ts';
import { Partials } from './partials.ts';
import { fillObject } from './properties.ts';
import { writeReference } from './reference-writer.ts';
import { Shapes } from './shapes.ts';
import { writeSpecial } from './specials.ts';
import { NO_HOLDER, Trail, type Key, type Purpose } from './trail.ts';
import { Variables } from './variables.ts';

export interface PackOptions {
  purpose: Purpose;
  /** What the other side already has. */
  known?: Ledger | undefined;
  /** Whether the other side is in this process. */
  sharesMemory: boolean;
  /** This thread will be blocked while the other side works. */
  blocking?: boolean;
  /** The function to be run, and whether it may assign to the variables around it. */
  entry?: { fn: object; mayAssign: boolean } | undefined;
}

/** What earlier attempts at the same snapshot have learnt. */
export interface Lessons {
  /** The folders of packages whose code is copied as the application's is. */
  copiedPackages: Set<string>;
  /** Slices of one of Node's buffer pools overlap, so they must keep sharing it. */
  wholePools: boolean;
  urlsOfParams?: Map<object, URL>;
}

/** Thrown to start the snapshot again, when something has been learnt that changes what is already written. */
export const RESTART = Symbol('restart');

const LONG_STRING = 512;

/** One attempt at a snapshot: walks the values breadth first, and writes them on a tape. */
export class Packing {
  readonly options: PackOptions;
  readonly lessons: Lessons;
  readonly tape: Tape = [];
  readonly ledger: Ledger;
  readonly trail = new Trail();
  readonly ids = new Map<unknown, number>();
  readonly values: unknown[] = [];
  /** The id of the object whose contents are being written. */
  holder = NO_HOLDER;
  characters = 0;
  usesEnvironment = false;
  /** A last check, once everything has been seen. */
  atEnd: (() => void) | undefined;
  locators: string[] | undefined;
  remotes: Map<number, object> | undefined;
  /** A captured object that the block evidently changes. */
  changed: string | undefined;

  #nesting = 0;
  /** An id stands for filling that object. */
  readonly #tasks: (number | (() => void))[] = [];
  #done = 0;
  #anchored: Set<unknown> | undefined;
  #longStrings: Map<number, number> | undefined;
  #weak: Map<object, number> | undefined;
  #met: Set<object> | undefined;
  #parts: { buffers?: Buffers; globals?: Globals; partials?: Partials; shapes?: Shapes; variables?: Variables } = {};

  constructor(options: PackOptions, lessons: Lessons) {
    this.options = options;
    this.lessons = lessons;
    this.ledger = new Ledger(options.known);
  }

  get buffers(): Buffers {
    return (this.#parts.buffers ??= new Buffers(this));
  }

  get globals(): Globals {
    return (this.#parts.globals ??= new Globals(this));
  }

  get partials(): Partials {
    return (this.#parts.partials ??= new Partials(this));
  }

  get shapes(): Shapes {
    return (this.#parts.shapes ??= new Shapes(this));
  }

  get variables(): Variables {
    return (this.#parts.variables ??= new Variables(this));
  }

  /** Writes one value: a primitive, or a shell whose contents follow later, as far as `use` reaches. */
  write(value: unknown, key?: Key, use: Use = WHOLE): void {
    if (typeof value === 'number') {
      if (looksLikeOp(value)) this.tape.push(Op.Number);
      this.tape.push(value);
    } else if (typeof value === 'string') {
      if (value.length >= LONG_STRING) return this.#writeLongString(value, key);
      this.characters += value.length;
      this.tape.push(value);
    } else if (isObject(value) || typeof value === 'symbol') this.#writeIdentity(value, key, use);
    else this.tape.push(value);
  }

  /** Gives `value` the next id. The caller then writes its shell. */
  begin(value: unknown, key: Key): number {
    const id = this.values.push(value) - 1;
    this.ids.set(value, id);
    this.trail.add(this.holder, key);
    if ((id & 0x3fff) === 0x3fff) checkSize(this, key, 0);
    return id;
  }

  /** Writes a shell that the other side makes from `parts`, which are themselves still empty shells at that moment. */
  make(value: unknown, key: Key, maker: string, parts: unknown[], use?: Use): number {
    const id = this.begin(value, key);
    this.tape.push(Op.Make, maker, parts.length);
    this.within(id, () => {
      for (const part of parts) this.write(part, undefined, use);
    });
    return id;
  }

  /** Writes what a shell needs. Only chains of prototypes, proxies and bound functions nest like this. */
  within(id: number, write: () => void): void {
    if (++this.#nesting > MOST_NESTING) {
      this.fail(
        undefined,
        `a chain of more than ${MOST_NESTING} prototypes, proxies or bound functions`,
        'Flatten it.',
      );
    }
    const { holder } = this;
    this.holder = id;
    write();
    this.holder = holder;
    this.#nesting--;
  }

  /** Starts a step that acts on the object `id`. The caller writes `count` more arguments. */
  step(name: string, id: number, count = 0): void {
    this.tape.push(Op.Step, name, count + 1, Op.Seen, id);
  }

  /** Runs `task` between records, where it may write records of its own. Without one, the object is filled. */
  later(id: number, task?: () => void): void {
    if (!task) return void this.#tasks.push(id);
    this.#tasks.push(() => {
      this.holder = id;
      task();
    });
  }

  /** Enters a value that has been written in the ledger, so that it keeps its identity when it comes back. */
  anchor(value: unknown): void {
    const id = this.ids.get(value);
    if (id === undefined || this.options.purpose !== 'call' || (this.#anchored ??= new Set()).has(value)) return;
    this.#anchored.add(value);
    this.later(id, () => {
      this.step('anchor', id);
      this.ledger.add(value);
      if (types.isWeakMap(value) || types.isWeakSet(value)) this.ledger.weak.push(value);
    });
  }

  /** What a weak collection holds for any object on the tape will be written too. */
  followWeak(collection: object): void {
    if (!(this.#weak ??= new Map()).has(collection)) this.#weak.set(collection, 0);
  }

  /** For work that is done once for each package or prototype. Returns whether this one is new to the snapshot. */
  meet(subject: object): boolean {
    if ((this.#met ??= new Set()).has(subject)) return false;
    this.#met.add(subject);
    return true;
  }

  refusal(key: Key, what: string, advice: string, opening?: string): Refusal {
    return this.trail.refusal(this.options.purpose, this.holder, key, what, advice, opening);
  }

  fail(key: Key, what: string, advice: string, opening?: string): never {
    throw refusalError(this.refusal(key, what, advice, opening));
  }

  /** Writes all that has been put off. Returns the buffers that can be moved along with the tape. */
  finish(): ArrayBuffer[] {
    for (const collection of this.ledger.weak) this.followWeak(collection);
    do this.#runTasks();
    while (this.#writeWeakEntries());
    this.atEnd?.();
    this.#parts.partials?.finish();
    this.#parts.variables?.finish();
    this.#runTasks();
    return this.#parts.buffers?.finish() ?? [];
  }

  #runTasks(): void {
    while (this.#done < this.#tasks.length) {
      const task = this.#tasks[this.#done++]!;
      if (typeof task === 'number') fillObject(this, (this.holder = task));
      else task();
    }
  }

  #writeIdentity(value: object | symbol, key: Key, use: Use): void {
    const id = this.ids.get(value);
    if (id !== undefined) {
      this.tape.push(Op.Seen, id);
      if (value === globalThis) this.globals.reach(use);
      return this.#parts.partials?.widen(id, use);
    }
    const place = this.options.known?.placeOf(value);
    if (place !== undefined) return void this.tape.push(Op.Known, place);
    if (writeReference(this, value, key, use)) return;
    if (typeof value === 'symbol') return writeSymbol(this, value, key);
    if (writeSpecial(this, value, key, use)) return;
    if (typeof value === 'function') writeFunction(this, value, key);
    else writeObject(this, value, key, use);
  }

  /** Rows often repeat one long string. Hashing would be slow, so only the last string of each length is remembered. */
  #writeLongString(value: string, key: Key): void {
    const last = (this.#longStrings ??= new Map()).get(value.length);
    if (last !== undefined && this.values[last] === value) return void this.tape.push(Op.Seen, last);
    this.#longStrings.set(value.length, this.values.push(value) - 1);
    this.trail.add(this.holder, key);
    this.characters += value.length;
    if (this.characters > 2 ** 24) checkSize(this, key, 0);
    this.tape.push(Op.Raw, value);
  }

  /** A weak collection cannot be listed, and need not be: only an entry whose key has crossed can ever be read. */
  #writeWeakEntries(): boolean {
    const before = this.tape.length;
    for (const [collection, checked] of this.#weak ?? []) {
      const isMap = types.isWeakMap(collection);
      const { has } = isMap ? WeakMap.prototype : WeakSet.prototype;
      const count = this.values.length;
      this.#weak!.set(collection, count);
      for (let id = checked; id < count; id++) {
        const key = this.values[id] as object;
        if (!has.call(collection, key)) continue;
        this.holder = id;
        this.step('weakEntry', id, 2);
        this.write(collection);
        this.write(isMap ? WeakMap.prototype.get.call(collection, key) : undefined);
      }
    }
    return this.tape.length > before;
  }
}
