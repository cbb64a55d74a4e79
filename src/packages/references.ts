// Values that the other side loads for itself: Node's, hardstop's and those of packages.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { isModuleLike } from '../base/objects.ts';
import type { Locator, Step } from '../pipe/tape.ts';
import type { Script } from '../inspect/scripts.ts';

/** What a survey or a search has found of a package. */
export interface PackageIndex {
  /** Its functions that cross by reference. */
  readonly functions: object[];
  /** Its weak collections, which may hold the private state of objects that it made. */
  readonly weak: object[];
  /** Whether one of those functions may see a changing variable of this name. */
  shares(script: Script, name: string): boolean;
}

export interface Reference {
  /** The package's folder, unless it is Node's or hardstop's. */
  owner: string | undefined;
  /** The lower, the surer the way: see `Rank`. */
  rank: number;
  from: Reference | Omit<Locator, 'steps'>;
  step: Step | undefined;
  /** For a step to a variable, where the function that captured it stands. */
  place?: { script: Script; location: import('node:inspector').Debugger.Location; source: string };
  /** The survey that found it in a fresh load. */
  index?: PackageIndex;
  /** Plain data that the application may have put there, and that comes back from a block as a copy. */
  isData?: boolean;
  /** Worked out on first use. `null`: the other side would not find the same thing there. */
  locator?: string | null;
}

const Rank = { Builtin: 0, Export: 1, Variable: 2 } as const;
/** For each step into one of a package's objects, since what is there may have been put there after loading. */
const STATE_PENALTY = 2;

const MOST_DEPTH = 5;
const MOST_KEYS = 5000;

const objects = new WeakMap<object, Reference>();
const symbols = new Map<symbol, Reference>();
const exploredAtRank = new WeakMap<object, number>();

let version = 0;

/** Changes whenever a value gains or loses its reference. */
export const referencesVersion = (): number => version;

/** The other side has turned out to lack this value, so from now on it is copied. */
export function withdrawReference(value: unknown): void {
  Object.assign(referenceTo(value as object) ?? {}, { locator: null });
  version++;
}

export function referenceTo(value: object | symbol): Reference | undefined {
  return typeof value === 'symbol' ? symbols.get(value) : objects.get(value);
}

/** Of two ways to a value, the surer stands, or else the first. Returns whether this was it. */
export function addReference(value: unknown, reference: Reference): boolean {
  if (!(isObject(value) || typeof value === 'symbol')) return false;
  if ((referenceTo(value)?.rank ?? Infinity) <= reference.rank) return false;
  if (typeof value === 'symbol') symbols.set(value, reference);
  else objects.set(value, reference);
  version++;
  return true;
}

export const rootReference = (from: Omit<Locator, 'steps'>, owner?: string): Reference => ({
  owner,
  rank: owner ? Rank.Export : Rank.Builtin,
  from,
  step: undefined,
});

export const stepFrom = (from: Reference, step: Step): Reference => ({
  owner: from.owner,
  rank: step !== null && typeof step === 'object' ? Math.max(Rank.Variable, from.rank) : from.rank,
  from,
  step,
});

export function rootOf({ from }: Reference): object {
  return 'owner' in from ? rootOf(from) : from;
}

export function locatorOf({ from, step }: Reference): Locator {
  if (!('owner' in from)) return { ...from, steps: [] };
  const locator = locatorOf(from);
  locator.steps.push(step!);
  return locator;
}

/** Deep in a package, plain data may be the application's own, handed over as a setting. Constants look different. */
function looksConstant(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value);
  const isData = Array.isArray(value) || prototype === null || Object.getPrototypeOf(prototype) === null;
  return !isData || Object.isFrozen(value);
}

export interface Find {
  value: unknown;
  reference: Reference;
  /** Steps from a module's exports. */
  depth: number;
}

export interface Exploration {
  /** Whether to follow this property, reading it through its getter if it has one. */
  follows(find: Find, key: string, descriptor: PropertyDescriptor): boolean;
  onNew?(value: unknown): void;
}

/** Gives references to what can be reached from `finds` through properties and prototypes, nearest first. */
export function explore(finds: Find[], { follows, onNew }: Exploration): void {
  for (const find of finds) {
    const { value, reference, depth } = find;
    const isPrototype = reference.step === null || reference.step === 'prototype';
    const referable =
      typeof value !== 'object' ||
      depth <= 1 ||
      isPrototype ||
      (reference.owner && !types.isProxy(value) && looksConstant(value!));
    if (referable && addReference(value, reference)) onNew?.(value);
    if (!isObject(value) || depth >= MOST_DEPTH || types.isProxy(value) || ArrayBuffer.isView(value)) continue;
    if ((exploredAtRank.get(value) ?? Infinity) <= reference.rank) continue;
    // Another's value, which its own exploration covers.
    if ((referenceTo(value) ?? reference).owner !== reference.owner) continue;
    exploredAtRank.set(value, reference.rank);

    const isState = reference.owner && depth > 0 && typeof value === 'object' && !isPrototype && !isModuleLike(value);
    const follow = (next: unknown, step: string | null): void => {
      if (!isObject(next) && typeof next !== 'symbol') return;
      // Most steps lead to the built-in prototypes, or to something else that has been gone through by a surer way.
      if (
        isObject(next) &&
        Math.max(exploredAtRank.get(next) ?? Infinity, referenceTo(next)?.rank ?? Infinity) <= reference.rank
      )
        return;
      const through = stepFrom(reference, step);
      if (isState && step !== null) through.rank += STATE_PENALTY;
      finds.push({
        value: next,
        reference: through,
        depth: step === 'default' && depth === 0 ? 0 : depth + 1,
      });
    };
    for (const key of Object.getOwnPropertyNames(value).slice(0, MOST_KEYS)) {
      try {
        const descriptor = Object.getOwnPropertyDescriptor(value, key)!;
        if (follows(find, key, descriptor)) follow(Reflect.get(value, key), key);
      } catch {
        // An export that is not initialised yet, or a getter that throws, leads nowhere.
      }
    }
    follow(Object.getPrototypeOf(value), null);
  }
}
