// A package may keep one object for each name in a map, and compare them by identity. In a result, such an object must be
// the one in the other side's map.
import { isObject } from '../base/checks.ts';
import { ownKeys } from '../base/objects.ts';
import { lineageOf } from '../packages/lineage.ts';
import { locatorFor } from '../packages/locators.ts';
import type { Package } from '../packages/packages.ts';
import { forEachEntry } from '../pipe/state-slots.ts';
import { attributesOf } from '../pipe/tape.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

const isPrimitive = (value: unknown): boolean => !isObject(value) && typeof value !== 'symbol';

export class Interned {
  readonly #writer: Writer;
  readonly #places = new Map<Package, Map<unknown, [map: object, key: unknown]>>();

  constructor(writer: Writer) {
    this.#writer = writer;
  }

  /** Returns false, having written nothing, unless `value` is an instance with only primitives in one of the package's maps. */
  write(value: object, key: Key, owner: Package): boolean {
    const prototype = Object.getPrototypeOf(value) as object | null;
    const place = prototype !== Object.prototype && owner.maps.length > 0 && this.#placesIn(owner).get(value);
    if (!place) return false;
    const { base, isBase, branded } = lineageOf(prototype);
    if (isBase || base !== 'Object' || branded.length > 0) return false;
    const properties = ownKeys(value).map((name) => [name, Object.getOwnPropertyDescriptor(value, name)!] as const);
    if (!properties.every(([, descriptor]) => 'value' in descriptor && isPrimitive(descriptor.value))) return false;
    const parts = properties.flatMap(([name, descriptor]) => [name, attributesOf(descriptor), descriptor.value]);
    this.#writer.make(value, key, 'interned', [...place, prototype, Object.isExtensible(value), ...parts]);
    return true;
  }

  #placesIn(owner: Package): Map<unknown, [object, unknown]> {
    if (!this.#places.has(owner)) {
      const places = new Map<unknown, [object, unknown]>();
      for (const map of owner.maps.filter((each) => locatorFor(each, this.#writer.copiedPackages)))
        forEachEntry(map, (value, key) => isObject(value) && isPrimitive(key) && places.set(value, [map, key]));
      this.#places.set(owner, places);
    }
    return this.#places.get(owner)!;
  }
}
