// A WeakMap or a WeakSet cannot be listed in plain JavaScript, but it can be counted, and asked about known keys.
import { inspect, types } from 'node:util';

/** Counting a small collection costs about as much as asking it about this many keys. */
const KEYS_PER_COUNT = 200;

export const isWeakCollection = (value: unknown): value is WeakMap<object, unknown> | WeakSet<object> =>
  types.isWeakMap(value) || types.isWeakSet(value);

/** Those whose keys are dead, but not yet collected, count too. */
export function countWeakEntries(collection: object): number {
  const shown = inspect(collection, {
    showHidden: true,
    maxArrayLength: 0,
    depth: 0,
    customInspect: false,
    colors: false,
  });
  return Number(/\.\.\. (\d+) more item/.exec(shown)?.[1] ?? 0);
}

/** The entries of a weak collection for any of `keys`: keys and values, in turn. */
export function readWeakEntries(collection: object, keys: readonly unknown[]): unknown[] {
  const isMap = types.isWeakMap(collection);
  const { has } = isMap ? WeakMap.prototype : WeakSet.prototype;
  const entries: unknown[] = [];
  for (const key of keys as object[]) {
    if (has.call(collection, key)) entries.push(key, isMap ? WeakMap.prototype.get.call(collection, key) : undefined);
  }
  return entries;
}

const keysOf = (entries: unknown[]): unknown[] => entries.filter((_, at) => at % 2 === 0);

/**
 * Gives a function that does what `readWeakEntries` does, again and again. If the keys that had entries last time account
 * for all that the collection holds, it need not be asked about the others.
 */
export function weakEntryReader(collection: object, keys: readonly unknown[]): () => unknown[] {
  let found: unknown[] | undefined;
  // `inspect` would run a subclass's getters.
  const { prototype } = types.isWeakMap(collection) ? WeakMap : WeakSet;
  let isWorthCounting = keys.length > KEYS_PER_COUNT && Object.getPrototypeOf(collection) === prototype;
  return () => {
    if (found && isWorthCounting) {
      const entries = readWeakEntries(collection, found);
      const count = countWeakEntries(collection);
      if (2 * count === entries.length) return entries;
      isWorthCounting = count < keys.length / 2;
    }
    const entries = readWeakEntries(collection, keys);
    found = keysOf(entries);
    return entries;
  };
}
