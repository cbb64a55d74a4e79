// The holders of one package that have changed, and which of their slots stay behind.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { ownKeys, ownValue, sizeOf } from '../base/objects.ts';
import { sourceOf } from '../syntax/analyse.ts';
import { assigns, mentionOf } from '../syntax/skim.ts';
import { VariableHolder, writersOf, type Holder } from './holders.ts';
import { isCounter, isPendingWork, sourcesNear } from './pending-work.ts';
import { Randomness } from './randomness.ts';
import { describeSlot, warnOfState } from './state.ts';

/** Under one variable or export. More than this is a cache, which would cost more to carry than it saves. */
const MOST_CHANGED_SLOTS = 5000;
const SMALLEST_CACHE = 100;
const EVICTIONS_OF_A_CACHE = 2;

/** Monitoring agents mark the functions that they wrap, so that they can find the originals again. */
const AGENTS_MARK = /^(Symbol\(|__).*(wrap|orig|shim|instrument)/i;

function isAgentsPatch(value: unknown): boolean {
  if (typeof value !== 'function' || types.isProxy(value)) return false;
  const isMark = (mark: unknown): boolean => mark === true || typeof mark === 'function';
  return ownKeys(value).some((key) => AGENTS_MARK.test(String(key)) && isMark(ownValue(value, key)));
}

export class Changes {
  readonly holders = new Set<Holder>();
  readonly #name: string;
  readonly #functions: object[];
  readonly #randomness: Randomness;
  readonly #evictions = new Map<Holder, number>();
  readonly #branchesLeftOut = new Set<string>();
  #hasNews = false;

  /** Of the package called `name`, which has these functions. */
  constructor(name: string, functions: object[]) {
    this.#name = name;
    this.#functions = functions;
    this.#randomness = new Randomness(functions);
  }

  leaveOut(holder: Holder, key: unknown, what: string): void {
    const isVariable = holder instanceof VariableHolder;
    holder.withhold(key);
    warnOfState(this.#name, `${describeSlot(holder, key)} holds ${what}`);
    if (typeof key !== 'string') return;
    const sources = writersOf(holder).map(sourceOf);
    const writers = sources.filter((source) => !source.startsWith('class') && assigns(source, key, isVariable));
    for (const other of this.holders) {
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
    for (const holder of this.holders) {
      for (const key of holder.carried)
        if (holder.place.branch === branch || this.#vouchesForLeftOut(holder, key)) holder.withhold(key);
    }
    warnOfState(this.#name, `what has been added to ${branch || 'its exports'} is taken for a cache`);
  }

  /** Takes in a holder whose `keys` have changed, and withholds those that must not cross. */
  add(holder: Holder, keys: unknown[]): void {
    this.holders.add(holder);
    this.#hasNews = true;
    for (const key of keys) {
      if (!holder.changed!.has(key) || holder.withheld?.has(key)) continue;
      const isLeftOut = this.#branchesLeftOut.has(holder.place.branch) || isAgentsPatch(holder.slots.get(key)?.[1]);
      const isThisThreads = (): boolean =>
        this.#randomness.isRandom(holder, key) || isPendingWork(holder, key, this.#functions);
      if (isLeftOut || isThisThreads() || this.#vouchesForLeftOut(holder, key)) holder.withhold(key);
    }
    if (holder instanceof VariableHolder) holder.isCounter = isCounter(holder);
    if (this.#keepsEvicting(holder, keys)) this.leaveOutBranch(holder.place.branch);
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

  leaveOutCaches(): void {
    if (!this.#hasNews) return;
    this.#hasNews = false;
    const sizes = new Map<string, number>();
    for (const holder of this.holders) {
      const { branch } = holder.place;
      const value = holder.kind === 'variable' && !holder.withheld ? holder.slots.get(branch)![0] : undefined;
      const inside = isObject(value) && (types.isMap(value) || types.isSet(value)) ? sizeOf(value) : 0;
      sizes.set(branch, (sizes.get(branch) ?? 0) + holder.changed!.size - (holder.withheld?.size ?? 0) + inside);
    }
    for (const [branch, size] of sizes) if (size > MOST_CHANGED_SLOTS) this.leaveOutBranch(branch);
  }
}
