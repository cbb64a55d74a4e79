// Values that the other side loads for itself: Node's, hardstop's and those of packages.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import type { Locator } from '../pipe/tape.ts';
import type { Script } from '../inspect/scripts.ts';

export interface Reference {
  /** The package's folder, unless it is Node's or hardstop's. */
  owner: string | undefined;
  from: Reference | Omit<Locator, 'steps'>;
  step: Locator['steps'][number] | undefined;
  /** For a step to a variable, where the function that captured it stands. */
  place?: { script: Script; location: import('node:inspector').Debugger.Location };
  /** Worked out on first use. `null`: the other side would not find the same thing there. */
  locator?: string | null;
}

const MOST_DEPTH = 5;
const MOST_KEYS = 5000;

const objects = new WeakMap<object, Reference>();
const symbols = new Map<symbol, Reference>();
const explored = new WeakSet<object>();

export function referenceTo(value: object | symbol): Reference | undefined {
  return typeof value === 'symbol' ? symbols.get(value) : objects.get(value);
}

/** The first way found to a value stands. Returns whether this was it. */
export function addReference(value: unknown, reference: Reference): boolean {
  if (!(isObject(value) || typeof value === 'symbol') || referenceTo(value)) return false;
  if (typeof value === 'symbol') symbols.set(value, reference);
  else objects.set(value, reference);
  return true;
}

export const rootReference = (from: Omit<Locator, 'steps'>, owner?: string): Reference => ({
  owner,
  from,
  step: undefined,
});

export const stepFrom = (from: Reference, step: Locator['steps'][number]): Reference => ({
  owner: from.owner,
  from,
  step,
});

export function locatorOf({ from, step }: Reference): Locator {
  if (!('owner' in from)) return { ...from, steps: [] };
  const locator = locatorOf(from);
  locator.steps.push(step!);
  return locator;
}

export function ownValue(holder: object, key: PropertyKey): unknown {
  return Object.getOwnPropertyDescriptor(holder, key)?.value;
}

/** A module's namespace, or a compiler's imitation of one. Its getters only forward to the exports. */
export function isModuleLike(value: object): boolean {
  return (
    types.isModuleNamespaceObject(value) ||
    ownValue(value, '__esModule') === true ||
    ownValue(value, Symbol.toStringTag) === 'Module'
  );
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
  onNew?(value: unknown, reference: Reference): void;
}

/** Gives references to what can be reached from `finds` through properties and prototypes, nearest first. */
export function explore(finds: Find[], { follows, onNew }: Exploration): void {
  for (const find of finds) {
    const { value, reference, depth } = find;
    const isPrototype = reference.step === null || reference.step === 'prototype';
    const referable =
      typeof value !== 'object' || depth <= 1 || isPrototype || (!types.isProxy(value) && looksConstant(value!));
    if (referable && addReference(value, reference)) onNew?.(value, reference);
    if (
      !isObject(value) ||
      explored.has(value) ||
      depth >= MOST_DEPTH ||
      types.isProxy(value) ||
      ArrayBuffer.isView(value)
    )
      continue;
    // Another's value, which its own exploration covers.
    if (referenceTo(value) && referenceTo(value)!.owner !== reference.owner) continue;
    explored.add(value);

    const follow = (next: unknown, step: string | null): void => {
      if (!isObject(next) && typeof next !== 'symbol') return;
      finds.push({
        value: next,
        reference: stepFrom(reference, step),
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
