import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { origins } from '../base/made.ts';
import { inOneMoment } from '../closures/moment.ts';
import { indexBuiltinRoots } from '../packages/builtins.ts';
import { surveyedValueAt } from '../packages/locators.ts';
import { referenceTo, withdrawReference } from '../packages/references.ts';
import type { Ledger } from '../pipe/ledger.ts';
import { looksLikeOp, NEW_SHAPE, Op, type Tape } from '../pipe/tape.ts';
import { readLeaf } from './properties.ts';
import type { Key, Trail } from './trail.ts';
import { Walk } from './walk.ts';
import type { PackOptions, Requirements } from './writer.ts';

/** A snapshot, ready to cross. */
export interface Parcel extends Requirements {
  tape: Tape;
  /** Buffers on the tape that nothing else holds. Moving them uses the parcel up. */
  movable: ArrayBuffer[];
  ledger: Ledger | undefined;
  /** Set only while the parcel is new, since it is as large as the tape. */
  trail: Trail | undefined;
}

const NOTHING_MOVABLE: ArrayBuffer[] = [];

/** Longer text is counted by the walk, which refuses too much of it. */
const SHORT_TEXT = 4096;

const needsNoWalk = (value: unknown): boolean =>
  !(isObject(value) || typeof value === 'symbol' || (typeof value === 'number' && looksLikeOp(value)));

const plainParcel = (tape: Tape, ledger: Ledger | undefined): Parcel => ({
  usesEnvironment: false,
  locators: undefined,
  remotes: undefined,
  changed: undefined,
  logs: false,
  storages: undefined,
  packages: undefined,
  tape,
  movable: NOTHING_MOVABLE,
  ledger,
  trail: undefined,
});

/** Primitives need none of the bookkeeping. */
export function packPrimitives(roots: readonly unknown[], known: Ledger | undefined): Parcel | undefined {
  const tape: Tape = [];
  for (const root of roots) {
    if (!needsNoWalk(root)) return undefined;
    tape.push(Op.Root, root);
  }
  return plainParcel(tape, known);
}

/** Nor does a result that is a plain object of them, unless the other side has that object or a weak collection may hold it. */
export function packLeaf(value: object, known: Ledger | undefined): Parcel | undefined {
  if (types.isProxy(value) || Object.getPrototypeOf(value) !== Object.prototype || origins.has(value)) return undefined;
  indexBuiltinRoots();
  if (referenceTo(value) || known?.weak.length || known?.placeOf(value) !== undefined) return undefined;
  const keys = Object.getOwnPropertyNames(value);
  const values: unknown[] = [];
  if (!readLeaf(value, keys, values)) return undefined;
  const isSimple = values.every((each) => (typeof each === 'string' ? each.length < SHORT_TEXT : needsNoWalk(each)));
  return isSimple ? plainParcel([Op.Root, Op.Leaf, NEW_SHAPE, keys.length, ...keys, ...values], known) : undefined;
}

/**
 * Walks from what `begin` writes. In the rare case that the walk has learnt something that makes its own beginning
 * wrong, what it has learnt stays and the tape is written anew. Each such thing is learnt only once.
 */
export function walkFrom(begin: (walk: Walk) => void, options: PackOptions): Walk {
  indexBuiltinRoots();
  const copiedPackages = new Set(options.kept?.copiedPackages);
  for (;;) {
    const walk = new Walk(options, copiedPackages);
    begin(walk);
    walk.finish();
    if (!walk.isOutdated()) return walk;
  }
}

export function writeRoot(walk: Walk, root: unknown, key: Key): void {
  walk.tape.push(Op.Root);
  walk.write(root, key);
}

export function parcelOf(walk: Walk): Parcel {
  const { requires, tape, ledger, trail } = walk;
  const { usesEnvironment, locators, remotes, changed, logs, storages, packages } = requires;
  const movable = walk.takeBuffers();
  return { usesEnvironment, locators, remotes, changed, logs, storages, packages, tape, movable, ledger, trail };
}

/** Takes a snapshot of `roots` and of all that they can reach. `nameOf` names a root in error messages. */
export function pack(roots: readonly unknown[], nameOf: (index: number) => Key, options: PackOptions): Parcel {
  return (
    (options.carried?.storages ? undefined : packPrimitives(roots, options.known)) ??
    inOneMoment(() => {
      const begin = (walk: Walk): void => roots.forEach((root, index) => writeRoot(walk, root, nameOf(index)));
      return parcelOf(walkFrom(begin, options));
    })
  );
}

/** From now on these values are copied. Never throws: the other side is waiting, and can do with less. */
export function packSupply(locators: string[], resolve: (locator: string) => unknown, options: PackOptions): Tape {
  try {
    const values = locators.map((locator) => surveyedValueAt(locator) ?? resolve(locator));
    values.forEach(withdrawReference);
    return pack(values, () => ({ variable: 'package' }), { ...options, packageState: 'none' }).tape;
  } catch {
    return [];
  }
}
