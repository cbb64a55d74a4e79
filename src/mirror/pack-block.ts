// A block crosses in two parts: a baseline, which workers keep, and a tape with all that is new or differs in this call.
import { learn } from '../base/learning.ts';
import { now } from '../base/time.ts';
import { parcelOf, walkFrom, writeRoot, type Parcel } from '../capture/pack.ts';
import type { Walk } from '../capture/walk.ts';
import type { PackOptions } from '../capture/writer.ts';
import { readBlock } from '../closures/crowded-blocks.ts';
import { inOneMoment } from '../closures/moment.ts';
import { indexBuiltinRoots } from '../packages/builtins.ts';
import type { KeptTape } from '../pipe/messages.ts';
import { Baseline } from './baseline.ts';
import type { Change } from './record.ts';
import { findRoots, type Root } from './roots.ts';

export interface PackedBlock {
  parcel: Parcel;
  /** What the worker must have before it can read the parcel. */
  baseline: KeptTape | undefined;
}

/** A baseline is made again when calls have written this many times its size beside it. */
const DEBT_FACTOR = 8;
/** What making and sending even the smallest one costs. */
const FIXED_WEIGHT = 500;
/** A record holds the values that have since been replaced. It lets go of them after this long. */
const STALE_MS = 10_000;

let calls = 0;

/** The largest baseline that has no root which this call does not reach. */
function findBaseline(
  roots: Root[],
  call: number,
  { sharesMemory, blocking, autoCheck }: PackOptions,
): Baseline | undefined {
  let best: Baseline | undefined;
  for (const { history } of roots) {
    for (const ref of history.baselines ?? []) {
      const baseline = ref.deref()?.baseline;
      if (!baseline || baseline.tape.weight <= (best?.tape.weight ?? -1)) continue;
      const { options, requires } = baseline.walk;
      if (options.sharesMemory !== sharesMemory || options.autoCheck !== autoCheck) continue;
      if (blocking && requires.remotes) continue;
      if (baseline.roots.every(({ lastCall }) => lastCall === call)) best = baseline;
    }
  }
  return best;
}

/** The roots that were last reached together. The others may be, say, one of a thousand users, and must earn their place. */
function steadiest(roots: Root[]): Root[] {
  const latest = Math.max(...roots.map(({ previousCall }) => previousCall));
  return roots.filter(({ previousCall }) => previousCall === latest);
}

function makeBaseline(roots: Root[], options: PackOptions): { baseline: Baseline; changes: Change[] } | undefined {
  for (const { history } of roots) history.debt = 0;
  // It is made once for many calls, and so is no reason to warn of this one.
  const baseline = learn(() => Baseline.of(roots, { ...options }));
  return baseline && { baseline, changes: [] };
}

function chooseBaseline(roots: Root[], call: number, options: PackOptions): ReturnType<typeof makeBaseline> {
  const baseline = findBaseline(roots, call, options);
  if (!baseline) return makeBaseline(steadiest(roots), options);

  const own = roots.filter(({ history }) => baseline.roots.includes(history));
  const isDue = ({ history }: Root): boolean => history.debt > DEBT_FACTOR * (baseline.tape.weight + FIXED_WEIGHT);
  const newcomers = roots.filter((root) => isDue(root) && !own.includes(root));
  if (newcomers.length > 0) return makeBaseline([...own, ...newcomers], options);

  const changes = baseline.record.findChanges();
  const fatal = changes.find(({ rewrite }) => !rewrite);
  const isStale = own.some(isDue) || (changes.length > 0 && now() > baseline.madeAt + STALE_MS);
  if (!fatal && !isStale && !baseline.walk.isOutdated()) return { baseline, changes };
  baseline.discard(fatal?.id);
  return makeBaseline(own, options);
}

/** Gives `undefined` if this call turns out not to fit the baseline. */
function walkBeside(baseline: Baseline, changes: Change[], block: object, options: PackOptions): Walk | undefined {
  const kept = baseline.walk;
  const begin = (walk: Walk): void => {
    writeRoot(walk, block, undefined);
    baseline.record.writeChanges(walk, changes);
  };
  const { purpose, sharesMemory, blocking, autoCheck, deadline, entry } = options;
  const known = kept.ledger;
  const walk = walkFrom(begin, { purpose, sharesMemory, blocking, autoCheck, deadline, entry, kept, known });
  if (walk.clashedWith === undefined && !kept.isOutdated(walk.copiedPackages)) return walk;
  baseline.discard(walk.clashedWith ?? 0);
  return undefined;
}

export function packBlock(block: object, options: PackOptions): PackedBlock {
  return inOneMoment(() => {
    indexBuiltinRoots();
    readBlock(block);
    const call = ++calls;
    const roots = findRoots(block, call);
    const chosen = roots.length > 0 ? chooseBaseline(roots, call, options) : undefined;
    const walk = chosen && walkBeside(chosen.baseline, chosen.changes, block, options);
    if (!walk)
      return {
        parcel: parcelOf(walkFrom((alone) => writeRoot(alone, block, undefined), options)),
        baseline: undefined,
      };

    const { baseline, changes } = chosen;
    baseline.use();
    const hasChanged = changes.length > 0 || Boolean(walk.requires.packages?.versions.size);
    for (const { history } of roots) {
      if (hasChanged || !baseline.roots.includes(history)) history.debt += walk.tape.length;
    }
    return { parcel: parcelOf(walk), baseline: baseline.tape };
  });
}
