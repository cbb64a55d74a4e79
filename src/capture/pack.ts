import { isObject } from '../base/checks.ts';
import { releaseSoon } from '../inspect/session.ts';
import type { Ledger } from '../pipe/ledger.ts';
import { looksLikeOp, Op, type Tape } from '../pipe/tape.ts';
import { indexBuiltinRoots } from '../packages/builtins.ts';
import { Packing, RESTART, type Lessons, type PackOptions } from './walk.ts';
import { referenceTo } from '../packages/references.ts';
import type { Key } from './trail.ts';

/** A snapshot, ready to cross. */
export interface Parcel {
  tape: Tape;
  /** Buffers on the tape that nothing else holds. Moving them uses the parcel up. */
  movable: ArrayBuffer[];
  ledger: Ledger | undefined;
  /** What it needs loaded from packages. */
  locators: string[] | undefined;
  remotes: Map<number, object> | undefined;
  /** Whether the code could read `process.env`. */
  usesEnvironment: boolean;
  changed: string | undefined;
}

const NOTHING_MOVABLE: ArrayBuffer[] = [];

/** Primitives need none of the bookkeeping. */
function packPrimitives(roots: readonly unknown[], known: Ledger | undefined): Parcel | undefined {
  const tape: Tape = [];
  for (const root of roots) {
    if (isObject(root) || typeof root === 'symbol' || (typeof root === 'number' && looksLikeOp(root))) return undefined;
    tape.push(Op.Root, root);
  }
  return {
    tape,
    movable: NOTHING_MOVABLE,
    ledger: known,
    locators: undefined,
    remotes: undefined,
    usesEnvironment: false,
    changed: undefined,
  };
}

/** Takes a snapshot of `roots` and of all that they can reach. `nameOf` names a root in error messages. */
export function pack(roots: readonly unknown[], nameOf: (index: number) => Key, options: PackOptions): Parcel {
  const quick = packPrimitives(roots, options.known);
  if (quick) return quick;

  indexBuiltinRoots();
  const lessons: Lessons = { copiedPackages: new Set(), wholePools: false };
  try {
    for (;;) {
      const packing = new Packing(options, lessons);
      try {
        for (let index = 0; index < roots.length; index++) {
          packing.tape.push(Op.Root);
          packing.write(roots[index], nameOf(index));
        }
        const movable = packing.finish();
        const { tape, ledger, locators, remotes, usesEnvironment, changed } = packing;
        return { tape, movable, ledger, locators, remotes, usesEnvironment, changed };
      } catch (error) {
        if (error !== RESTART) throw error;
      }
    }
  } finally {
    releaseSoon();
  }
}

/** From now on these values are copied. Never throws: the other side is waiting, and can do with less. */
export function packSupply(supply: () => unknown[], options: PackOptions): Tape {
  try {
    const values = supply();
    for (const value of values) Object.assign(referenceTo(value as object) ?? {}, { locator: null });
    return pack(values, () => ({ variable: 'package' }), options).tape;
  } catch {
    return [];
  }
}
