// What the application has changed in one package, and in those that it depends on, since they were loaded.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { types } from 'node:util';
import { isWeakCollection } from '../base/weak-collections.ts';
import { currentMoment } from '../closures/moment.ts';
import type { Script } from '../inspect/scripts.ts';
import { addReference, referenceTo, type PackageIndex } from '../packages/references.ts';
import { Changes } from './changes.ts';
import { Claims } from './claims.ts';
import { findHolders } from './differences.ts';
import type { Holder } from './holders.ts';
import { PackageGlobals } from './package-globals.ts';
import type { Pair, Pairing } from './pairing.ts';
import { Resets } from './resets.ts';
import { nameOfPackage, type State } from './state.ts';
import { WatchList } from './watch-list.ts';

/** The way to a value that a fresh load has is surer than any that a search of the used package finds. */
const SURVEYED_RANK = 0.5;

function isPlainData({ value }: Pair): boolean {
  if (typeof value !== 'object' || types.isProxy(value) || Object.isFrozen(value)) return false;
  return Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;
}

export class PackageState implements State, PackageIndex {
  readonly name: string;
  readonly recipe: string;
  readonly files: string[];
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
  readonly #changes: Changes;
  readonly #watchList: WatchList;
  #lookedIn = currentMoment();

  constructor(folder: string, pairing: Pairing) {
    const { picture } = pairing;
    this.name = nameOfPackage(folder);
    this.recipe = JSON.stringify({ from: 'recipe', module: JSON.stringify(picture.recipe), steps: [] });
    this.files = picture.files;
    this.globals = new PackageGlobals(picture);
    const claimed: unknown[] = [];
    for (const pair of pairing.pairs.values()) {
      const { value, reference } = pair;
      Object.assign(reference, { rank: SURVEYED_RANK, index: this, isData: pair.isReplaceable && isPlainData(pair) });
      addReference(value, reference);
      const { index, owner } = referenceTo(value)!;
      if (pair.isReplaceable && index && owner !== folder) claimed.push(value);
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
    const changes = (this.#changes = new Changes(this.name, this.functions));
    const claims = new Claims(claimed, holders);
    const add = (holder: Holder, keys: unknown[]): void => {
      changes.add(holder, keys);
      for (const home of holder.carried.length > 0 ? claims.follow(holder) : []) changes.add(...home);
    };
    for (const holder of holders) if (holder.changed) add(holder, [...holder.changed.keys()]);
    changes.leaveOutCaches();
    const resets = new Resets(this.functions, holders);
    this.#watchList = new WatchList(holders, (holder, keys) => {
      add(holder, keys);
      const carried = keys.filter((key) => !holder.withheld?.has(key));
      for (const reset of carried.length > 0 ? resets.follow(holder, carried) : []) changes.add(...reset);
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
      this.#changes.leaveOutCaches();
    }
    return this.#changes.holders;
  }

  leaveOut(holder: Holder, key: unknown, what: string): void {
    this.#changes.leaveOut(holder, key, what);
  }

  leaveOutBranch(branch: string): void {
    this.#changes.leaveOutBranch(branch);
  }
}
