import { isObject } from '../base/checks.ts';
import { inOneMoment } from '../closures/moment.ts';
import { indexBuiltinRoots } from '../packages/builtins.ts';
import { surveyedValueAt } from '../packages/locators.ts';
import { withdrawReference } from '../packages/references.ts';
import type { Ledger } from '../pipe/ledger.ts';
import { looksLikeOp, Op, type Tape } from '../pipe/tape.ts';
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

/** Primitives need none of the bookkeeping. */
export function packPrimitives(roots: readonly unknown[], known: Ledger | undefined): Parcel | undefined {
  const tape: Tape = [];
  for (const root of roots) {
    if (isObject(root) || typeof root === 'symbol' || (typeof root === 'number' && looksLikeOp(root))) return undefined;
    tape.push(Op.Root, root);
  }
  return {
    usesEnvironment: false,
    locators: undefined,
    remotes: undefined,
    changed: undefined,
    logs: false,
    storages: undefined,
    packages: undefined,
    tape,
    movable: NOTHING_MOVABLE,
    ledger: known,
    trail: undefined,
  };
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
