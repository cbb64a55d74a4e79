import { chores } from '../base/alarms.ts';
import { CaptureError } from '../base/errors.ts';
import { now } from '../base/time.ts';
import { walkFrom } from '../capture/pack.ts';
import { NO_HOLDER } from '../capture/trail.ts';
import type { Walk } from '../capture/walk.ts';
import type { PackOptions } from '../capture/writer.ts';
import { newKeptTape, type KeptTape } from '../pipe/messages.ts';
import { NotKeepable, Record } from './record.ts';
import type { History, Root } from './roots.ts';

const MOST_BASELINES = 256;
const MOST_WEIGHT = 2_000_000;
/** A baseline holds the application's objects, so one that no call has used for this long is left to the garbage collector. */
const HOLD_MS = 1000;
const CALLS_TO_PAY = 4;
/** Each byte or character counts as this much of an entry on the tape. */
const BYTE_WEIGHT = 1 / 16;

/** A `WeakRef` keeps its target until the event loop turns, which a blocked caller's may never do. So the target can be emptied. */
interface Holder {
  baseline: Baseline | undefined;
}

export type BaselineRef = WeakRef<Holder>;

/** With their weights. The one that was used last is last. */
const living = new Map<BaselineRef, number>();
let totalWeight = 0;
let held = new Set<Holder>();
let heldBefore = new Set<Holder>();

const tapeRef = (ref: BaselineRef): KeptTape['ref'] => ({ deref: () => ref.deref()?.baseline?.tape });

function letGo(): void {
  [heldBefore, held] = [held, new Set()];
  if (heldBefore.size > 0) chores.after(HOLD_MS, letGo);
}

function discard(ref: BaselineRef): void {
  totalWeight -= living.get(ref) ?? 0;
  living.delete(ref);
  Object.assign(ref.deref() ?? {}, { baseline: undefined });
}

/** What calls keep reaching, written once: the tape that workers keep a copy of, and the record of what it was written from. */
export class Baseline {
  readonly walk: Walk;
  readonly record: Record;
  readonly tape: KeptTape;
  readonly roots: History[];
  readonly madeAt = now();
  readonly #holder: Holder = { baseline: this };
  readonly #ref: BaselineRef = new WeakRef(this.#holder);
  /** The root that each value at the start of a trail came from. */
  readonly #rootsById: Map<number, History>;
  #calls = 0;

  /** Gives `undefined`, and holds it against the root at fault, if they cannot all be kept. */
  static of(roots: Root[], options: PackOptions): Baseline | undefined {
    let rootsById = new Map<number, History>();
    let walk: Walk | undefined;
    const begin = (started: Walk): void => {
      (walk = started).recorder = new Record(walk);
      rootsById = new Map();
      for (const { value, key, use, history } of roots) {
        rootsById.set(walk.ids.get(value) ?? walk.values.length, history);
        walk.write(value, key, use);
      }
    };
    try {
      return new Baseline(walkFrom(begin, options), roots, rootsById);
    } catch (error) {
      if (!(error instanceof NotKeepable || error instanceof CaptureError)) throw error;
      const id = error instanceof NotKeepable ? error.id : (walk?.holder ?? NO_HOLDER);
      if (walk!.packageStates.blame(id)) return undefined;
      const culprit = rootsById.get(walk!.trail.rootOf(id));
      for (const history of culprit ? [culprit] : rootsById.values()) history.strike();
      return undefined;
    }
  }

  private constructor(walk: Walk, roots: Root[], rootsById: Map<number, History>) {
    this.walk = walk;
    this.record = walk.recorder as Record;
    this.roots = roots.map(({ history }) => history);
    this.#rootsById = rootsById;
    // The call that made it has ended by the time that others use it.
    Object.assign(walk.options, { deadline: undefined, entry: undefined });
    walk.takeBuffers();
    const weight = walk.tape.length + (walk.characters + walk.buffers.size) * BYTE_WEIGHT;
    this.tape = newKeptTape(walk.tape, weight, tapeRef(this.#ref));

    const last = this.roots.at(-1)!;
    last.baselines = [this.#ref, ...(last.baselines ?? []).filter((ref) => ref.deref()?.baseline)];
    totalWeight += weight;
    living.set(this.#ref, weight);
    for (const ref of living.keys()) {
      if (ref !== this.#ref && (living.size > MOST_BASELINES || totalWeight > MOST_WEIGHT)) discard(ref);
    }
  }

  use(): void {
    this.#calls++;
    if (held.has(this.#holder)) return;
    if (held.size + heldBefore.size === 0) chores.after(HOLD_MS, letGo);
    held.add(this.#holder);
    if (living.delete(this.#ref)) living.set(this.#ref, this.tape.weight);
  }

  /** With `id`, that value is the reason. If the baseline has not yet paid for itself, its root is not kept for a while. */
  discard(id?: number): void {
    discard(this.#ref);
    if (id === undefined || this.#calls >= CALLS_TO_PAY) return;
    const culprit = this.#rootsById.get(this.walk.trail.rootOf(id));
    for (const history of culprit ? [culprit] : this.roots) history.stumble();
  }
}
