import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { learn } from '../base/learning.ts';
import { origins } from '../base/made.ts';
import type { Script } from '../inspect/scripts.ts';
import { locatorFor } from '../packages/locators.ts';
import { searchLoadedPackages, searchOwners } from '../packages/owners.ts';
import { Package } from '../packages/packages.ts';
import { referencesVersion, type PackageIndex } from '../packages/references.ts';
import { Ledger } from '../pipe/ledger.ts';
import { refusalError } from '../pipe/stand-in.ts';
import { looksLikeOp, Op, type Tape } from '../pipe/tape.ts';
import { PackageState } from '../survey/package-state.ts';
import { stateOf } from '../survey/surveys.ts';
import { WHOLE, type Use } from '../syntax/use.ts';
import { Buffers } from './buffers.ts';
import { writeFunction } from './functions.ts';
import { Globals } from './globals.ts';
import { Interned } from './interned.ts';
import { checkSize, MOST_NESTING } from './limits.ts';
import { isLogger, writeLogger } from './loggers.ts';
import { writeObject } from './objects.ts';
import { PackageStates } from './package-states.ts';
import { Partials } from './partials.ts';
import { fillObject } from './properties.ts';
import { writeReference } from './reference-writer.ts';
import { Shapes } from './shapes.ts';
import { writeSpecial } from './specials.ts';
import { Stores } from './stores.ts';
import { isUniversal, writeSymbol } from './symbols.ts';
import { NO_HOLDER, Trail, type Key } from './trail.ts';
import { Urls } from './urls.ts';
import { Variables } from './variables.ts';
import { WeakEntries } from './weak-entries.ts';
import type { PackOptions, Recorder, Requirements, Writer } from './writer.ts';

const LONG_STRING = 512;
/** A task that writes fewer entries is not worth a line in the trail's account. */
const NOTABLE_COST = 64;

/** Each is made when it is first needed. */
interface Parts {
  buffers?: Buffers;
  globals?: Globals;
  interned?: Interned;
  packageStates?: PackageStates;
  partials?: Partials;
  shapes?: Shapes;
  stores?: Stores;
  urls?: Urls;
  variables?: Variables;
  weakEntries?: WeakEntries;
}

/** Goes through values breadth first, and writes them on a tape. */
export class Walk implements Writer {
  readonly options: PackOptions;
  readonly copiedPackages: Set<string>;
  readonly requires: Requirements;
  readonly tape: Tape = [];
  readonly ledger: Ledger;
  readonly trail = new Trail();
  readonly ids = new Map<unknown, number>();
  readonly values: unknown[] = [];
  recorder: Recorder | undefined;
  holder = NO_HOLDER;
  characters = 0;
  clashedWith: number | undefined;

  #nesting = 0;
  /** An id stands for filling that object. */
  #tasks: (number | (() => void))[] = [];
  #done = 0;
  #anchored: Set<unknown> | undefined;
  #longStrings: Map<number, number> | undefined;
  #lastMet: PackageIndex | undefined;
  /** The values that crossed as the way to load them, and those that the other side keeps. */
  #notCopied: Map<unknown, 'loaded' | 'kept'> | undefined;
  #checkedAt: [version: number, copiedPackages: number];
  readonly #parts: Parts = {};

  constructor(options: PackOptions, copiedPackages: Set<string>) {
    const kept = options.kept?.requires;
    this.options = options;
    this.copiedPackages = copiedPackages;
    this.ledger = new Ledger(options.known);
    this.#checkedAt = [referencesVersion(), copiedPackages.size];
    this.requires = {
      usesEnvironment: kept?.usesEnvironment ?? false,
      locators: undefined,
      remotes: kept?.remotes && new Map(kept.remotes),
      changed: undefined,
      logs: kept?.logs ?? false,
      storages: undefined,
      packages: undefined,
    };
  }

  get buffers(): Buffers {
    return (this.#parts.buffers ??= new Buffers(this, this.options.kept?.buffers));
  }

  get globals(): Globals {
    return (this.#parts.globals ??= new Globals(this));
  }

  get packageStates(): PackageStates {
    return (this.#parts.packageStates ??= new PackageStates(this));
  }

  get stores(): Stores {
    return (this.#parts.stores ??= new Stores(this));
  }

  get partials(): Partials {
    return (this.#parts.partials ??= new Partials(this));
  }

  get shapes(): Shapes {
    return (this.#parts.shapes ??= new Shapes(this));
  }

  get urls(): Urls {
    return (this.#parts.urls ??= new Urls(this));
  }

  get variables(): Variables {
    return (this.#parts.variables ??= new Variables(this));
  }

  get weakEntries(): WeakEntries {
    return (this.#parts.weakEntries ??= new WeakEntries(this));
  }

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

  begin(value: unknown, key: Key): number {
    const id = this.values.push(value) - 1;
    this.ids.set(value, id);
    this.trail.add(this.holder, key);
    if ((id & 0xfff) === 0xfff) this.checkLimits(key, 0);
    return id;
  }

  make(value: unknown, key: Key, maker: string, parts: unknown[], use?: Use): number {
    const id = this.begin(value, key);
    this.tape.push(Op.Make, maker, parts.length);
    this.within(id, () => {
      for (const part of parts) this.write(part, undefined, use);
    });
    return id;
  }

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

  step(name: string, id: number, count = 0): void {
    this.tape.push(Op.Step, name, count + 1, Op.Seen, id);
  }

  later(id: number, task?: () => void): void {
    if (!task) return void this.#tasks.push(id);
    this.#tasks.push(() => {
      this.holder = id;
      task();
    });
  }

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

  survey(owner: Package, script: Script | undefined): PackageIndex | undefined {
    if (this.options.purpose !== 'call') return undefined;
    const mayRepeat = !this.packageStates.hasBegun;
    return stateOf(owner, script, {
      mayLoadAddons: this.options.sharesMemory,
      mayRepeat,
      checkTime: () => this.checkTime(),
    });
  }

  met(index: PackageIndex): void {
    if (index === this.#lastMet) return;
    this.#lastMet = index;
    for (const collection of index.weak) this.weakEntries.follow(collection);
    if (index instanceof PackageState && this.options.packageState !== 'none') this.packageStates.involve(index, true);
  }

  checkTime(): void {
    const { deadline } = this.options;
    if (deadline?.expired) throw deadline.timeoutError({ phase: 'waiting' });
  }

  checkLimits(key: Key, coming: number): void {
    this.checkTime();
    checkSize(this, key, coming);
  }

  fail(key: Key, what: string, advice: string, opening?: string): never {
    throw refusalError(this.trail.refusal(this.options.purpose, this.holder, key, what, advice, opening));
  }

  clash(keptId: number): void {
    this.clashedWith ??= keptId;
  }

  /** Writes all that has been put off. */
  finish(): void {
    const { kept, carried, purpose } = this.options;
    const parts = this.#parts;
    for (const collection of this.ledger.weak) this.weakEntries.follow(collection);
    if (kept) {
      this.globals.repeat(kept.globals);
      if (kept.partials.hasClassless) parts.partials ??= new Partials(this);
      for (const collection of kept.weakEntries.followed) this.weakEntries.follow(collection);
    }
    for (const storage of (kept?.requires ?? carried)?.storages ?? []) this.stores.follow(storage);
    // A program has the state that it was captured with. Its arguments bring more only if they hold code.
    if (purpose === 'call' && !carried) this.packageStates.begin();
    // What a package has newly built is read once, and is not the block's doing.
    do {
      if (parts.packageStates?.hasNews) learn(() => this.#runTasks());
      else this.#runTasks();
    } while (parts.weakEntries?.write() || parts.packageStates?.write() || parts.partials?.giveClassesThatCrossed());
    parts.partials?.finish();
    parts.variables?.finish();
    this.#runTasks();
    parts.weakEntries?.finish();
    parts.packageStates?.finish();
    parts.urls?.finish();
    parts.buffers?.checkOverlaps();
    this.#tasks = [];
  }

  /** Takes the bytes of its buffers, which may move them. Returns the buffers that can be moved along with the tape. */
  takeBuffers(): ArrayBuffer[] {
    return this.#parts.buffers?.take() ?? [];
  }

  /**
   * A plain object does not tell who made it. So one that has been copied may turn out to be a package's, when that package
   * is first searched; and a package that was to be loaded may turn out to need copying.
   */
  isOutdated(copiedPackages = this.copiedPackages): boolean {
    if (this.#parts.packageStates?.isOutdated) return true;
    if (this.#checkedAt[0] === referencesVersion() && this.#checkedAt[1] === copiedPackages.size) return false;
    const isOutdated = this.values.some((value) => {
      const way = this.#notCopied?.get(value);
      if (way === 'kept' || typeof value === 'string') return false;
      return (way === 'loaded') !== (locatorFor(value as object, copiedPackages) !== undefined);
    });
    if (!isOutdated && copiedPackages === this.copiedPackages)
      this.#checkedAt = [referencesVersion(), copiedPackages.size];
    return isOutdated;
  }

  #runTasks(): void {
    const { tape } = this;
    while (this.#done < this.#tasks.length) {
      const task = this.#tasks[this.#done++]!;
      const before = tape.length;
      if (typeof task === 'number') fillObject(this, (this.holder = task));
      else task();
      if (tape.length - before > NOTABLE_COST) this.trail.charge(this.holder, tape.length - before);
      if ((this.#done & 0xfff) === 0) this.checkTime();
    }
  }

  #writeIdentity(value: object | symbol, key: Key, use: Use): void {
    let id = this.ids.get(value);
    if (id !== undefined) this.tape.push(Op.Seen, id);
    else if ((id = this.#writeKept(value, key)) === undefined) return this.#writeNew(value, key, use);
    if (value === globalThis) this.globals.reach(use);
    this.#parts.partials?.widen(id, use);
  }

  #writeKept(value: object | symbol, key: Key): number | undefined {
    const { kept } = this.options;
    const keptId = kept?.ids.get(value);
    if (keptId === undefined) return undefined;
    const id = this.begin(value, key);
    this.tape.push(Op.Kept, keptId);
    (this.#notCopied ??= new Map()).set(value, 'kept');
    if (kept!.partials.has(keptId)) this.partials.inherit(id, kept!.partials, keptId);
    if (value === this.options.entry?.fn) this.requires.changed = kept!.requires.changed;
    return id;
  }

  #writeNew(value: object | symbol, key: Key, use: Use): void {
    const place = this.options.known?.placeOf(value);
    if (place !== undefined && !this.options.hasChanged?.(value)) return void this.tape.push(Op.Known, place);
    if (this.#writeLoaded(value, key, use)) return;
    if (typeof value === 'object' && isLogger(value)) return writeLogger(this, value, key);
    if (typeof value !== 'symbol' && (origins.has(value) || types.isProxy(value)))
      return writeSpecial(this, value, key, use);
    const version = referencesVersion();
    if (typeof value !== 'symbol') searchOwners(this, value);
    else if (this.options.purpose !== 'call' && !isUniversal(value)) searchLoadedPackages(this, value);
    if (version !== referencesVersion() && this.#writeLoaded(value, key, use)) return;
    if (typeof value === 'symbol') return writeSymbol(this, value, key);
    if (typeof value !== 'function') return this.#writeObject(value, key, use);
    this.checkTime();
    writeFunction(this, value, key);
  }

  #writeObject(value: object, key: Key, use: Use): void {
    const maker = this.options.purpose === 'call' ? undefined : this.#lastMet;
    if (!(maker instanceof Package && (this.#parts.interned ??= new Interned(this)).write(value, key, maker)))
      writeObject(this, value, key, use);
  }

  #writeLoaded(value: object | symbol, key: Key, use: Use): boolean {
    const locator = locatorFor(value, this.copiedPackages);
    if (!locator) return false;
    (this.#notCopied ??= new Map()).set(value, 'loaded');
    writeReference(this, value, key, use, locator);
    return true;
  }

  /** Rows often repeat one long string. Hashing would be slow, so only the last string of each length is remembered. */
  #writeLongString(value: string, key: Key): void {
    const last = (this.#longStrings ??= new Map()).get(value.length);
    if (last !== undefined && this.values[last] === value) return void this.tape.push(Op.Seen, last);
    this.#longStrings.set(value.length, this.values.push(value) - 1);
    this.trail.add(this.holder, key);
    this.characters += value.length;
    if (this.characters > 2 ** 24) this.checkLimits(key, 0);
    this.tape.push(Op.Raw, value);
  }
}
