// Goes through the calling thread's package beside the picture of a fresh one. What matches crosses as the way to it; each
// slot that does not match is one that the application has changed.
import { types } from 'node:util';
import QuickLRU from 'quick-lru';
import { isObject } from '../base/checks.ts';
import { siteOf } from '../closures/sites.ts';
import { readClosure, readInner, readVariable, UNINITIALISED } from '../inspect/internals.ts';
import type { ClosureSnapshot, ScopeSnapshot } from '../inspect/internals.ts';
import { scriptById } from '../inspect/scripts.ts';
import { privateFieldsOf } from '../packages/lineage.ts';
import { locatorOf, rootReference, stepFrom, type Reference } from '../packages/references.ts';
import { PROTOTYPE, readEntries, readProperties } from '../pipe/state-slots.ts';
import { Attribute, stepToProperty, type Step } from '../pipe/tape.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import type { SlotMap, Whereabouts } from './holders.ts';
import { describe, frozenMarkOf, isBuiltin, nameOf, UNKNOWN } from './picture.ts';
import type { ModuleName, Picture, Pictured, PicturedScope } from './picture.ts';

const FEW_FUNCTIONS = 3;
const MOST_NESTED_FACTORIES = 2;
/** A function that was read to tell another apart is soon paired itself. Each read holds a copy of all its scopes. */
const MOST_HELD_CLOSURES = 500;

/** The surer a way is to still lead to the same thing, the sooner it is tried. */
const Way = { Fixed: 0, Property: 1, Variable: 2 } as const;

/** One scope may be in the picture twice, through two functions with one text, and only once with those that assign to it. */
const nameIn = ({ file, names }: PicturedScope, variable: string): string => `${file}:${names.length}:${variable}`;

export interface Pair extends Whereabouts {
  node: number;
  value: object | symbol;
  reference: Reference;
  /** Whether the application could have put an object of its own in its place. */
  isReplaceable: boolean;
  /** The index of the scope that it hangs from. */
  scope?: number | undefined;
  properties?: SlotMap;
  entries?: SlotMap;
}

export class Pairing {
  readonly picture: Picture;
  /** By their nodes. */
  readonly pairs = new Map<number, Pair>();
  /** By their indices in the picture. */
  readonly scopes = new Map<number, { snapshot: ScopeSnapshot; scriptId: number; depth: number }>();
  /** The objects that a weak collection has been asked about. */
  readonly weakKeys: unknown[];
  readonly #done = [0, 0, 0];
  readonly #byValue = new Map<unknown, Pair>();
  readonly #closures = new QuickLRU<object, ClosureSnapshot | undefined>({ maxSize: MOST_HELD_CLOSURES });
  readonly #queues: Pair[][] = [[], [], []];
  readonly #changing: Set<string>;

  /** `start` gives what a module exports here. */
  constructor(picture: Picture, folder: string, start: (name: ModuleName, steps: Step[]) => unknown) {
    this.picture = picture;
    this.#changing = new Set(
      picture.scopes.flatMap((scope) => Array.from(scope.namers.keys(), (name) => nameIn(scope, name))),
    );
    for (const root of picture.roots) {
      const reference = root.steps.reduce(stepFrom, rootReference(root.start, folder));
      const value = start(root.start, root.steps) as object;
      const name = typeof root.steps.at(-1) === 'string' ? (root.steps.at(-1) as string) : '';
      this.#queues[Way.Fixed]!.push({
        node: root.node,
        value,
        reference,
        name,
        branch: name,
        depth: 0,
        isReplaceable: false,
      });
    }
    this.#tryQueued();
    this.weakKeys = [...this.#byValue.keys()];
    for (const pair of [...this.pairs.values()]) this.#expandWeakEntries(pair);
    this.#tryQueued();
  }

  /** Whether `value` is what a fresh load has in that place. */
  matches(pictured: Pictured, value: unknown): boolean {
    if (!Array.isArray(pictured)) return Object.is(pictured, value);
    const [index] = pictured;
    if (index === UNKNOWN || this.pairs.get(index)?.value === value) return value !== undefined || index === UNKNOWN;
    const { kind, mark } = this.picture.nodes[index]!;
    // A function that the surveyor watches is a proxy there.
    if (mark === 'Proxy') return typeof value === 'function' && !types.isProxy(value) && isBuiltin(value);
    if (kind !== 'builtin' || !(isObject(value) || typeof value === 'symbol')) return false;
    if (types.isProxy(value) || nameOf(value) !== mark) return false;
    // A library's `Promise` has the name of the language's.
    return (
      isBuiltin(value) || (typeof value === 'function' ? (siteOf(value)?.isNodes ?? true) : typeof value === 'symbol')
    );
  }

  /** The key here of one in the picture. Gives `undefined` if there is none. */
  keyOf(pictured: Pictured, slots: SlotMap): { key: unknown } | undefined {
    if (!Array.isArray(pictured)) return { key: pictured };
    const paired = this.pairs.get(pictured[0]);
    if (paired) return { key: paired.value };
    const node = this.picture.nodes[pictured[0]];
    for (const key of node ? slots.keys() : []) {
      if (
        typeof key === 'symbol' ? String(key) === node!.mark : node!.kind === 'builtin' && this.matches(pictured, key)
      )
        return { key };
    }
    return undefined;
  }

  #tryQueued(): void {
    const done = this.#done;
    for (let way = 0; way < done.length; way++) {
      const pair = this.#queues[way]![done[way]!];
      if (!pair) continue;
      done[way]!++;
      this.#try(pair);
      way = -1;
    }
  }

  #try(pair: Pair): void {
    const { value } = pair;
    const node = this.picture.nodes[pair.node];
    if (!node || this.pairs.has(pair.node) || this.#byValue.has(value) || node.kind === 'builtin') return;
    if (!(isObject(value) || typeof value === 'symbol') || value === UNINITIALISED || isBuiltin(value)) return;
    const [kind, mark] = describe(value);
    // Bytes may have been written since, and a collection may have grown.
    const mayDiffer = !pair.isReplaceable && typeof value === 'object' && node.kind !== 'function';
    if (mark !== node.mark && !(mayDiffer && mark.startsWith('bytes') && node.mark.startsWith('bytes'))) return;
    if (kind !== node.kind && !mayDiffer) return;
    if (node.frozenMark !== undefined && node.frozenMark !== frozenMarkOf(value)) return;
    // All proxies look alike, and so do all bound functions.
    if (pair.isReplaceable && 'inner' in node && !this.#mayBe(node.inner, readInner(value as object), 0)) return;
    if (node.scopes && !this.#pairScopes(pair, node.scopes)) return;
    this.pairs.set(pair.node, pair);
    this.#byValue.set(value, pair);
    if (typeof value !== 'symbol') this.#expand(pair, value);
  }

  #offer(
    from: Pair,
    way: number,
    pictured: Pictured,
    value: unknown,
    step: Step,
    name: string,
    scope = from.scope,
  ): void {
    if (!Array.isArray(pictured) || this.pairs.has(pictured[0])) return;
    if (pictured[0] === UNKNOWN || this.picture.nodes[pictured[0]]!.kind === 'builtin') return;
    const isBranch = (step !== null && typeof step === 'object' && 'variable' in step) || from.branch === '';
    this.#queues[way]!.push({
      node: pictured[0],
      value: value as object,
      reference: stepFrom(from.reference, step),
      name,
      branch: isBranch ? (name === 'default' ? '' : name) : from.branch,
      depth: from.depth + (name === 'default' ? 0 : 1),
      isReplaceable: way !== Way.Fixed,
      scope,
    });
  }

  #expand(pair: Pair, object: object): void {
    const { kind, properties, entries, fields, inner } = this.picture.nodes[pair.node]!;
    if (Array.isArray(inner) && (types.isProxy(object) || isNativeSource(sourceOf(object))))
      this.#offer(pair, Way.Fixed, inner, readInner(object), { inner: true }, pair.name);
    if (kind === 'namespace') {
      for (const [key, , pictured] of properties!)
        this.#offer(pair, Way.Fixed, pictured, Reflect.get(object, key as string), key as string, key as string);
      return;
    }
    if (properties) pair.properties = readProperties(object);
    for (const [pictured, bits, first, setter] of properties ?? []) {
      const key = this.keyOf(pictured, pair.properties!)?.key as string | symbol | null | undefined;
      const parts = pair.properties!.get(key);
      if (!parts || key === undefined) continue;
      const name = key === PROTOTYPE || key === 'prototype' ? pair.name : String(key);
      const way = (bits as number) & Attribute.Writable && key !== 'prototype' ? Way.Property : Way.Fixed;
      if (key === PROTOTYPE) {
        this.#offer(pair, way, first, parts[1], null, name);
        continue;
      }
      if (typeof key === 'symbol') this.#offer(pair, Way.Fixed, pictured, key, stepToProperty(key, 'key'), name);
      this.#offer(pair, way, first, parts[1], stepToProperty(key, parts.length === 3 ? 'get' : 'value'), name);
      this.#offer(pair, way, setter, parts[2], stepToProperty(key, 'set'), name);
    }
    if (entries) this.#expandEntries(pair, (pair.entries = readEntries(object)), entries);
    const present = fields ? privateFieldsOf(object) : [];
    for (const [index, [field, pictured]] of fields?.entries() ?? [])
      this.#offer(pair, Way.Property, pictured, present[index]?.value, { field: index }, field);
  }

  #expandEntries(pair: Pair, slots: SlotMap, entries: [Pictured, Pictured][]): void {
    const keys = [...slots.keys()];
    for (const [index, [pictured, value]] of entries.entries()) {
      const key = Array.isArray(pictured) ? (this.keyOf(pictured, slots)?.key ?? keys[index]) : pictured;
      this.#offer(pair, Way.Property, pictured, key, { entry: 2 * index }, pair.name);
      const step = typeof key === 'string' ? { item: key } : { entry: 2 * index + 1 };
      this.#offer(pair, Way.Property, value, slots.get(key)?.[0], step, pair.name);
    }
  }

  #expandWeakEntries({ node, value: map, reference, name }: Pair): void {
    const entries = this.picture.nodes[node]!.weakEntries;
    if (!entries || !types.isWeakMap(map)) return;
    const step = { weakMap: JSON.stringify(locatorOf(reference)) };
    for (const [pictured, value] of entries) {
      const key = this.pairs.get((pictured as [number])[0]);
      if (key) this.#offer(key, Way.Property, value, WeakMap.prototype.get.call(map, key.value as object), step, name);
    }
  }

  #closureOf(fn: object): ClosureSnapshot | undefined {
    if (!this.#closures.has(fn)) this.#closures.set(fn, readClosure(fn));
    return this.#closures.get(fn);
  }

  /** Returns false if the function turns out to be another from the same factory. */
  #pairScopes(pair: Pair, indices: number[]): boolean {
    if (indices.every((index) => this.scopes.has(index))) return true;
    const closure = this.#closureOf(pair.value as object);
    // The picture may lack the scope that holds a class's own name.
    const extra = (closure?.scopes.length ?? -1) - indices.length;
    if (!closure || extra < 0) return false;
    if (!this.#hasSameConstants(indices, closure.scopes.slice(extra), 0)) return false;
    const scriptId = scriptById(closure.location.scriptId).id;
    for (const [place, index] of indices.entries()) {
      if (this.scopes.has(index)) continue;
      const depth = extra + place;
      const snapshot = closure.scopes[depth]!;
      const scope = this.picture.scopes[index]!;
      const { names, values } = scope;
      const inside = closure.scopes.slice(0, depth);
      this.scopes.set(index, { snapshot, scriptId, depth: pair.depth });
      for (const [at, variable] of names.entries()) {
        if (!Array.isArray(values[at])) continue;
        const step = inside.some(({ object }) => variable in object) ? { variable, depth } : { variable };
        const way = this.#changing.has(nameIn(scope, variable)) ? Way.Variable : Way.Fixed;
        this.#offer(pair, way, values[at], readVariable(snapshot, variable), step, variable, index);
      }
    }
    return true;
  }

  /** Of the scopes that a factory has made. A module's own may have constants that differ from thread to thread. */
  #hasSameConstants(indices: number[], snapshots: ScopeSnapshot[], depth: number): boolean {
    const { scopes } = this.picture;
    return indices.every((index, at) => {
      const { names, values, namers, users, isRandom } = scopes[index]!;
      const outer = scopes[indices[at + 1] ?? -1];
      const isFactorys = outer
        ? users <= FEW_FUNCTIONS || users < outer.users / 2
        : users <= FEW_FUNCTIONS && snapshots[at]!.description.startsWith('Closure (');
      if (this.scopes.has(index) || isRandom || !isFactorys) return true;
      return names.every(
        (name, place) => namers.has(name) || this.#mayBe(values[place], readVariable(snapshots[at]!, name), depth),
      );
    });
  }

  #mayBe(pictured: Pictured, value: unknown, depth: number): boolean {
    if (this.matches(pictured, value)) return true;
    if (!Array.isArray(pictured) || this.pairs.has(pictured[0]) || !(isObject(value) || typeof value === 'symbol'))
      return false;
    const { kind, mark, frozenMark, scopes } = this.picture.nodes[pictured[0]]!;
    if (kind === 'builtin' || mark.startsWith('bytes')) return true;
    if (describe(value)[1] !== mark || (frozenMark !== undefined && frozenMark !== frozenMarkOf(value))) return false;
    if (!scopes || depth === MOST_NESTED_FACTORIES || scopes.every((index) => this.scopes.has(index))) return true;
    const snapshots = this.#closureOf(value as object)?.scopes.slice(-scopes.length) ?? [];
    return snapshots.length === scopes.length && this.#hasSameConstants(scopes, snapshots, depth + 1);
  }
}
