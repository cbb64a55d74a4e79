// What the application has changed in one package, and in those that it depends on, since they were loaded.
import { AsyncLocalStorage } from 'node:async_hooks';
import { basename } from 'node:path';
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { isWeakCollection, ownKeys, ownValue, sizeOf } from '../base/objects.ts';
import { currentMoment } from '../closures/moment.ts';
import type { Script } from '../inspect/scripts.ts';
import { addReference, type PackageIndex } from '../packages/references.ts';
import { sourceOf } from '../syntax/analyse.ts';
import { assigns, mentionOf } from '../syntax/skim.ts';
import { findHolders } from './differences.ts';
import { VariableHolder, writersOf, type Holder } from './holders.ts';
import type { Pair, Pairing } from './pairing.ts';
import { PackageGlobals } from './package-globals.ts';
import { isCounter, isPendingWork, sourcesNear } from './pending-work.ts';
import { Randomness } from './randomness.ts';
import { Resets } from './resets.ts';
import { WatchList } from './watch-list.ts';

/** Under one variable or export. More than this is a cache, which would cost more to carry than it saves. */
const MOST_CHANGED_SLOTS = 5000;
const SMALLEST_CACHE = 100;
const EVICTIONS_OF_A_CACHE = 2;

/** The way to a value that a fresh load has is surer than any that a search of the used package finds. */
const SURVEYED_RANK = 0.5;

/** Monitoring agents mark the functions that they wrap, so that they can find the originals again. */
const AGENTS_MARK = /^(Symbol\(|__).*(wrap|orig|shim|instrument)/i;

const warned = new Set<string>();

export function nameOfPackage(folder: string): string {
  return /node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+)[\\/]$/.exec(folder)?.[1]?.replace('\\', '/') ?? basename(folder);
}

export function warnOfState(name: string, what: string): void {
  if (warned.has(name)) return;
  warned.add(name);
  const advice = "If a block depends on it, repeat it in a pool's setup.";
  process.emitWarning(`some state of ${name} is not carried to blocks: ${what}. ${advice}`, {
    code: 'HARDSTOP_PACKAGE_STATE',
  });
}

function isAgentsPatch(value: unknown): boolean {
  if (typeof value !== 'function' || types.isProxy(value)) return false;
  const isMark = (mark: unknown): boolean => mark === true || typeof mark === 'function';
  return ownKeys(value).some((key) => AGENTS_MARK.test(String(key)) && isMark(ownValue(value, key)));
}

function isPlainData({ value }: Pair): boolean {
  if (typeof value !== 'object' || types.isProxy(value) || Object.isFrozen(value)) return false;
  return Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;
}

/** Holders whose changed slots must reach a worker. */
export interface State {
  readonly name: string;
  /** Those with something to carry, as they are in this moment. */
  changedHolders(): Iterable<Holder>;
  /** Leaves out a slot that cannot be carried, and those that are written along with it. */
  leaveOut(holder: Holder, key: unknown, what: string): void;
  /** False once it has turned out to hold something that no baseline can. */
  isKeepable: boolean;
}

export class PackageState implements State, PackageIndex {
  readonly name: string;
  readonly recipe: string;
  readonly functions: object[] = [];
  /** Its weak collections, which may hold the private state of objects that it made. */
  readonly weak: object[] = [];
  readonly stores: AsyncLocalStorage<unknown>[] = [];
  readonly globals: PackageGlobals;
  isKeepable = true;
  /** A later survey of the same package, with modules that this one lacks. */
  successor: PackageState | undefined;
  /** For each script, the variables that the package's functions assign to. */
  readonly #changing = new Map<number, Set<string>>();
  readonly #changed = new Set<Holder>();
  readonly #evictions = new Map<Holder, number>();
  readonly #branchesLeftOut = new Set<string>();
  readonly #randomness = new Randomness(this.functions);
  readonly #watchList: WatchList;
  #hasNews = false;
  #lookedIn = currentMoment();

  constructor(folder: string, pairing: Pairing) {
    const { picture } = pairing;
    this.name = nameOfPackage(folder);
    this.recipe = JSON.stringify({ from: 'recipe', module: JSON.stringify(picture.recipe), steps: [] });
    this.globals = new PackageGlobals(picture);
    for (const pair of pairing.pairs.values()) {
      const { value, reference } = pair;
      Object.assign(reference, { rank: SURVEYED_RANK, index: this, isData: pair.isReplaceable && isPlainData(pair) });
      addReference(value, reference);
      if (types.isProxy(value)) continue;
      if (typeof value === 'function') this.functions.push(value);
      else if (isWeakCollection(value)) this.weak.push(value);
      else if (picture.nodes[pair.node]!.mark === 'AsyncLocalStorage')
        this.stores.push(value as AsyncLocalStorage<unknown>);
    }
    for (const [index, { scriptId }] of pairing.scopes) {
      const names = [...(this.#changing.get(scriptId) ?? []), ...picture.scopes[index]!.namers.keys()];
      this.#changing.set(scriptId, new Set(names));
    }
    const holders = findHolders(pairing);
    for (const holder of holders) if (holder.changed) this.#judge(holder, [...holder.changed.keys()]);
    this.#leaveOutCaches();
    const resets = new Resets(this.functions, holders);
    this.#watchList = new WatchList(holders, (holder, keys) => {
      this.#judge(holder, keys);
      if (this.#keepsEvicting(holder, keys)) this.leaveOutBranch(holder.place.branch);
      const carried = keys.filter((key) => !holder.withheld?.has(key));
      for (const reset of carried.length > 0 ? resets.follow(holder, carried) : []) this.#judge(...reset);
    });
  }

  get scripts(): Iterable<number> {
    return this.#changing.keys();
  }

  shares(script: Script, name: string): boolean {
    return this.#changing.get(script.id)?.has(name) ?? false;
  }

  changedHolders(): Iterable<Holder> {
    if (this.#lookedIn !== currentMoment()) {
      this.#lookedIn = currentMoment();
      this.#watchList.look();
      if (this.#hasNews) this.#leaveOutCaches();
    }
    return this.#changed;
  }

  leaveOut(holder: Holder, key: unknown, what: string): void {
    const isVariable = holder instanceof VariableHolder;
    holder.withhold(key);
    warnOfState(this.name, `${describeSlot(holder, key)} holds ${what}`);
    if (typeof key !== 'string') return;
    const sources = writersOf(holder).map(sourceOf);
    const writers = sources.filter((source) => !source.startsWith('class') && assigns(source, key, isVariable));
    for (const other of this.#changed) {
      if (
        isVariable ? other.kind !== 'variable' || other.place.neighbours !== holder.place.neighbours : other !== holder
      )
        continue;
      for (const each of other.carried)
        if (typeof each === 'string' && writers.some((source) => assigns(source, each, isVariable)))
          other.withhold(each);
    }
  }

  /** What is half carried would disagree with itself, so all under the same variable or export goes. */
  leaveOutBranch(branch: string): void {
    this.#branchesLeftOut.add(branch);
    for (const holder of this.#changed) {
      for (const key of holder.carried)
        if (holder.place.branch === branch || this.#vouchesForLeftOut(holder, key)) holder.withhold(key);
    }
    warnOfState(this.name, `what has been added to ${branch || 'its exports'} is taken for a cache`);
  }

  #judge(holder: Holder, keys: unknown[]): void {
    this.#changed.add(holder);
    this.#hasNews = true;
    for (const key of keys) {
      if (!holder.changed!.has(key) || holder.withheld?.has(key)) continue;
      const isLeftOut = this.#branchesLeftOut.has(holder.place.branch) || isAgentsPatch(holder.slots.get(key)?.[1]);
      if (isLeftOut || this.#randomness.isRandom(holder, key) || isPendingWork(holder, key)) holder.withhold(key);
      else if (this.#vouchesForLeftOut(holder, key)) holder.withhold(key);
    }
    if (holder instanceof VariableHolder) holder.isCounter = isCounter(holder);
  }

  /** A large collection that drops entries as it gains others would have to be sent again for each call. */
  #keepsEvicting(holder: Holder, keys: unknown[]): boolean {
    const { slots, kind } = holder;
    const evicts = kind === 'entries' && keys.some((key) => slots.has(key)) && keys.some((key) => !slots.has(key));
    if (!evicts || slots.size < SMALLEST_CACHE) return false;
    this.#evictions.set(holder, (this.#evictions.get(holder) ?? 0) + 1);
    return this.#evictions.get(holder) === EVICTIONS_OF_A_CACHE;
  }

  /** Whether it is a flag such as `isBuilt`, which would tell the worker that it has what has been left out. */
  #vouchesForLeftOut(holder: Holder, key: unknown): boolean {
    if (this.#branchesLeftOut.size === 0 || typeof key !== 'string' || holder.slots.get(key)?.at(-1) !== true)
      return false;
    const isVariable = holder.kind === 'variable';
    const sets = new RegExp(String.raw`${mentionOf(key, isVariable)}\s*=\s*(?:true|!0)\b`);
    const asks = new RegExp(String.raw`(?:!|\(|\|\||&&)\s*${mentionOf(key, isVariable)}\s*(?:\)|\|\||&&)`);
    const isBeside = [...this.#branchesLeftOut].some((branch) => branch && sourcesNear(holder, branch).length > 0);
    return isBeside && sourcesNear(holder, key).some((source) => sets.test(source) && asks.test(source));
  }

  #leaveOutCaches(): void {
    this.#hasNews = false;
    const sizes = new Map<string, number>();
    for (const holder of this.#changed) {
      const { branch } = holder.place;
      const value = holder.kind === 'variable' && !holder.withheld ? holder.slots.get(branch)![0] : undefined;
      const inside = isObject(value) && (types.isMap(value) || types.isSet(value)) ? sizeOf(value) : 0;
      sizes.set(branch, (sizes.get(branch) ?? 0) + holder.changed!.size - (holder.withheld?.size ?? 0) + inside);
    }
    for (const [branch, size] of sizes) if (size > MOST_CHANGED_SLOTS) this.leaveOutBranch(branch);
  }
}

export function describeSlot({ kind, place }: Holder, key: unknown): string {
  if (kind === 'variable' || !(typeof key === 'string' || typeof key === 'symbol')) return place.name || 'its exports';
  return [place.name, String(key)].filter(Boolean).join('.');
}
