// Additions to built-ins. The application's own go with every call. A package's would have a block that uses none of them load
// that package, so they go only with code that names one.
import { learn } from '../base/learning.ts';
import { areSame, countKeys, ownKeys, type OwnKey } from '../base/objects.ts';
import { now } from '../base/time.ts';
import { currentMoment } from '../closures/moment.ts';
import type { Site } from '../closures/sites.ts';
import { builtins, isAddition, type Builtin } from '../packages/additions.ts';
import { isApplicationsFunction } from '../packages/locators.ts';
import { readProperty } from '../pipe/state-slots.ts';
import { Holder, type SlotMap } from './holders.ts';
import { textOf } from './package-files.ts';
import { describeSlot, warnOfState, type State } from './state.ts';

/** Those that are added to most often. On the others, a member that is not enumerable is looked for only once in a while. */
const WATCHED = /^(Reflect|(Object|Array|String|Number|BigInt|Date|Map|Set)\.prototype)$/;
const A_WHILE_MS = 20;

/** The language calls these by itself. */
const IMPLICIT = new Set<unknown>(['toJSON', 'then', Symbol.iterator, Symbol.asyncIterator, Symbol.toPrimitive]);

interface Summary {
  hasApplications: boolean;
  names: Set<unknown>;
  /** Whether the code at each site, or in each list of files, names one. */
  verdicts: WeakMap<Site | string[], boolean>;
}

class AdditionHolder extends Holder {
  readonly kind = 'properties';
  #keyCount = -1;
  #enumerableCount = -1;

  constructor({ path, object }: Builtin) {
    super(object, { name: path.join('.'), branch: '', depth: 0 }, new Map());
  }

  get hasSameEnumerables(): boolean {
    return Object.keys(this.target).length === this.#enumerableCount;
  }

  seemsSame(): boolean {
    const { target } = this;
    for (const [key, parts] of this.slots) if (!areSame(parts, readProperty(target, key as OwnKey))) return false;
    return countKeys(target) === this.#keyCount;
  }

  protected read(): SlotMap {
    const { target } = this;
    this.#keyCount = countKeys(target);
    this.#enumerableCount = Object.keys(target).length;
    const keys = ownKeys(target).filter((key) => isAddition(target, key));
    return new Map(keys.map((key) => [key, readProperty(target, key)!]));
  }
}

/** A member of a prototype could be reached by any name, but one of `Reflect` only where that is named too. */
function mayUse(text: string, { place: { name }, slots }: Holder): boolean {
  const keys = [...slots.keys()];
  if (name.includes('.') || keys.some((key) => typeof key !== 'string')) return keys.length > 0;
  const mentions = text.matchAll(new RegExp(String.raw`(?<!typeof )\b${name}\b(?:\??\.([\w$]+))?`, 'g'));
  const members = new Set(Array.from(mentions, ([, member]) => member));
  return keys.some((key) => members.has(key as string) || (members.has(undefined) && text.includes(key as string)));
}

class BuiltinState implements State {
  readonly name = 'the built-ins';
  isKeepable = true;
  readonly #all = Array.from(builtins(), (builtin) => new AdditionHolder(builtin));
  readonly #watched = new Set<Holder>(this.#all.filter(({ place }) => WATCHED.test(place.name)));
  readonly #changed = new Set<Holder>();
  #summary: Summary | undefined;
  #isFirstLookOver = false;
  /** Code that workers keep was not searched for the names that have come since, and a worker may have those that have gone. */
  #hasChangedLate = false;
  #lookedIn = -1;
  #lookedAt = -Infinity;

  changedHolders(): Set<Holder> {
    if (this.#lookedIn === currentMoment()) return this.#changed;
    this.#lookedIn = currentMoment();
    const time = now();
    const looksAtAll = time - this.#lookedAt > A_WHILE_MS;
    if (looksAtAll) this.#lookedAt = time;
    for (const holder of looksAtAll ? this.#all : this.#watched) if (!holder.seemsSame()) this.#look(holder);
    for (const holder of this.#all) if (!holder.hasSameEnumerables) this.#look(holder);
    this.#isFirstLookOver = true;
    return this.#changed;
  }

  get goesWithEveryCall(): boolean {
    return this.changedHolders().size > 0 && (this.#hasChangedLate || this.#summarise().hasApplications);
  }

  isNamedBy(site: Site): boolean {
    if (this.changedHolders().size === 0) return false;
    const { names, verdicts } = this.#summarise();
    if (!verdicts.has(site))
      verdicts.set(
        site,
        (site.source.match(/[\w$]+/g) ?? []).some((word) => names.has(word)),
      );
    return verdicts.get(site)!;
  }

  /** `files` are those of a package and of its dependencies. */
  isNamedIn(files: string[]): boolean {
    if (this.changedHolders().size === 0) return false;
    const { verdicts } = this.#summarise();
    const names = (text: string): boolean => [...this.#changed].some((holder) => mayUse(text, holder));
    if (!verdicts.has(files))
      verdicts.set(
        files,
        learn(() => names('') || files.some((file) => names(textOf(file)))),
      );
    return verdicts.get(files)!;
  }

  leaveOut(holder: Holder, key: unknown, what: string): void {
    holder.withhold(key);
    warnOfState(this.name, `${describeSlot(holder, key)} holds ${what}`);
  }

  #summarise(): Summary {
    if (this.#summary) return this.#summary;
    const slots = [...this.#changed].flatMap((holder) => [...holder.slots]);
    const hasApplications = slots.some(([key, parts]) => IMPLICIT.has(key) || parts.some(isApplicationsFunction));
    const names = new Set(slots.map(([key]) => key));
    return (this.#summary = { hasApplications, names, verdicts: new WeakMap() });
  }

  #look(holder: Holder): void {
    if (holder.look().length === 0) return;
    this.#summary = undefined;
    this.#hasChangedLate ||= this.#isFirstLookOver;
    this.#watched.add(holder);
    this.#changed.add(holder);
  }
}

let state: BuiltinState | undefined;

export const builtinState = (): BuiltinState => (state ??= new BuiltinState());
