// Goes through a freshly loaded package, nearest first, and draws its picture.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { isWeakCollection } from '../base/weak-collections.ts';
import { readInner, readVariable, UNINITIALISED, type ScopeSnapshot } from '../inspect/internals.ts';
import { privateFieldsOf } from '../packages/lineage.ts';
import { readEntries, readProperties, readWeakSlots } from '../pipe/state-slots.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import { describe, frozenMarkOf, isBuiltin, nameOf, UNKNOWN, type Node, type Pictured } from './picture.ts';
import { ScopeFinder } from './scope-finder.ts';

/** By tier, the size of the picture at which its values are no longer drawn. */
const MOST_NODES = [25_000, 12_000, 12_000];
/** An object with more slots than this is a table, whose contents are the least likely to be settings. */
const TABLE = 200;

/** All that is of one tier is gone through before any of the next. */
const Tier = { Own: 0, Dependency: 1, Table: 2 } as const;

/** Takes the place of an addon's exports, and of all that they give. */
export const ABSENT_ADDON: object = new Proxy(function () {}, {
  get(_target, key) {
    if (typeof key === 'string') return key === 'then' ? undefined : ABSENT_ADDON;
    return key === Symbol.toPrimitive ? () => 0 : key === Symbol.iterator ? () => [].values() : undefined;
  },
  set: () => true,
  apply: () => ABSENT_ADDON,
  construct: () => ABSENT_ADDON,
});

export class Explorer {
  readonly nodes: Node[] = [];
  readonly scopes: ScopeFinder;
  readonly #folder: string;
  readonly #indices = new Map<unknown, [number]>();
  /** Values that have a place in the picture, whose node is yet to be drawn. */
  readonly #queues: [value: object | symbol, place: [number]][][] = [[], [], []];

  constructor(folder: string) {
    this.#folder = folder;
    this.scopes = new ScopeFinder();
  }

  /** The index in what it gives stays `UNKNOWN` until its node has been drawn. */
  picture(value: unknown, tier: number = Tier.Own): Pictured {
    if (!isObject(value) && typeof value !== 'symbol') return value as Pictured;
    let place = this.#indices.get(value);
    if (!place) this.#indices.set(value, (place = [UNKNOWN]));
    if (place[0] === UNKNOWN && value !== UNINITIALISED && value !== ABSENT_ADDON)
      this.#queues[tier]!.push([value, place]);
    return place;
  }

  finish(): void {
    this.#drawQueued();
    const keys = [...this.#indices].flatMap(([value, [index]]) =>
      index === UNKNOWN || this.nodes[index]!.kind === 'builtin' ? [] : [value],
    );
    for (const collection of keys.filter(isWeakCollection)) {
      const entries = Array.from(readWeakSlots(collection, keys), ([key, [value]]) => [
        this.picture(key),
        this.picture(value),
      ]);
      this.nodes[this.#indices.get(collection)![0]]!.weakEntries = entries as [Pictured, Pictured][];
    }
    this.#drawQueued();
    this.scopes.findChangingVariables();
  }

  #drawQueued(): void {
    for (const [tier, queue] of this.#queues.entries()) {
      for (const [value, place] of queue) {
        if (place[0] !== UNKNOWN || (this.nodes.length >= MOST_NODES[tier]! && typeof value !== 'symbol')) continue;
        place[0] = this.nodes.length;
        this.nodes.push(this.#draw(value, place[0], tier));
      }
      queue.length = 0;
    }
  }

  #draw(value: object | symbol, index: number, tier: number): Node {
    if (isBuiltin(value)) return { kind: 'builtin', mark: nameOf(value) };
    const [kind, mark] = describe(value);
    const node: Node = { kind, mark };
    if (typeof value === 'symbol') return node;
    if (types.isProxy(value) || (kind === 'function' && isNativeSource(sourceOf(value))))
      node.inner = this.picture(readInner(value), tier);
    else if (kind === 'function')
      node.scopes = this.scopes.find(value, index, tier === Tier.Own, (...found) => this.#variables(...found, tier));
    if (kind === 'opaque') return node;
    if (kind === 'namespace') {
      node.properties = Object.keys(value).map((key) => [key, 0, this.picture(Reflect.get(value, key), tier)]);
      return node;
    }

    const pictureAll = <T>(slots: Iterable<[unknown, readonly unknown[]]>, size: number): T[] =>
      Array.from(slots, ([key, parts]) => {
        const pictured = [this.picture(key, tier)];
        for (const part of parts)
          pictured.push(this.picture(part, size > TABLE && typeof part === 'object' ? Tier.Table : tier));
        return pictured as T;
      });
    const properties = readProperties(value);
    node.properties = pictureAll(properties, properties.size);
    if (kind === 'collection') {
      const entries = readEntries(value);
      node.entries = pictureAll(entries, entries.size);
    }
    const fields = privateFieldsOf(value);
    if (fields.length > 0) node.fields = fields.map(({ name, value }) => [name, this.picture(value, tier)]);
    if (kind === 'object' && !Object.isExtensible(value) && Object.isFrozen(value))
      node.frozenMark = frozenMarkOf(value);
    return node;
  }

  #variables(file: string, scope: ScopeSnapshot, names: string[], tier: number): Pictured[] {
    const scopeTier = Math.max(tier, file.startsWith(this.#folder) || file === '' ? Tier.Own : Tier.Dependency);
    return names.map((name) => this.picture(readVariable(scope, name), scopeTier));
  }
}
