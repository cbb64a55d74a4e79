// Which holders are looked at in each call. A small package's all are; of a large one's, the likeliest, and all when there is time.
import { learn } from '../base/learning.ts';
import { now } from '../base/time.ts';
import { VariableHolder, type Holder } from './holders.ts';

/** How many slots are compared in every call. Each object counts as a few more. */
const MOST_WATCHED_SLOTS = 2000;
const OBJECT_WEIGHT = 8;
const FUNCTION_WEIGHT = 24;
/** Of the variables that can so far be read only through the inspector. */
const MOST_COSTLY_VARIABLES = 16;
/** Looks at everything get this share of the time that passes. What they leave unused is saved, up to this many looks. */
const SHARE_OF_TIME = 0.05;
const MOST_SAVED_LOOKS = 8;

const BYTES_A_SLOT = 512;

function weightOf({ slots, target }: Holder): number {
  if (ArrayBuffer.isView(target)) return OBJECT_WEIGHT + target.byteLength / BYTES_A_SLOT;
  return slots.size + (typeof target === 'function' ? FUNCTION_WEIGHT : OBJECT_WEIGHT);
}

/** The lower, the likelier it is to hold a setting. */
function remoteness(holder: Holder): number {
  const { target, slots, place } = holder;
  if (holder instanceof VariableHolder) return place.depth - Math.log2(place.neighbours!.length);
  const isCode = typeof target === 'function' || slots.has('constructor');
  const isBare = isCode && slots.size <= 2;
  return place.depth + Math.log2(slots.size + 1) / 3 + (isBare ? 100 : isCode && place.depth > 1 ? 2 : 0);
}

export class WatchList {
  readonly #all: Holder[];
  readonly #variables: VariableHolder[] = [];
  readonly #watched = new Set<Holder>();
  readonly #changed: (holder: Holder, keys: unknown[]) => void;
  #next = 0;
  #savedLooks = MOST_SAVED_LOOKS;
  /** What the last look at everything took. */
  #wholeMs = 1;
  #lookedAt = now();

  constructor(holders: Holder[], changed: (holder: Holder, keys: unknown[]) => void) {
    const remotenesses = new Map(holders.map((holder) => [holder, remoteness(holder)]));
    this.#all = holders.sort((one, other) => remotenesses.get(one)! - remotenesses.get(other)!);
    this.#changed = changed;
    let room = MOST_WATCHED_SLOTS;
    for (const holder of this.#all) {
      if (holder instanceof VariableHolder) this.#variables.push(holder);
      else if (holder.changed) this.#watched.add(holder);
      else if (weightOf(holder) <= room) {
        this.#watched.add(holder);
        room -= weightOf(holder);
      }
    }
  }

  look(): void {
    const startedAt = now();
    const earned = ((startedAt - this.#lookedAt) * SHARE_OF_TIME) / this.#wholeMs;
    this.#savedLooks = Math.min(this.#savedLooks + earned, MOST_SAVED_LOOKS);
    this.#lookedAt = startedAt;
    if (this.#savedLooks >= 1) {
      this.#savedLooks--;
      learn(() => {
        for (const holder of this.#all) if (!holder.seemsSame()) this.#lookAt(holder);
      });
      this.#wholeMs = Math.max(now() - startedAt, 0.001);
    } else {
      let costly = 0;
      for (const holder of this.#variables)
        if ((!holder.isCostly || costly++ < MOST_COSTLY_VARIABLES) && !holder.seemsSame()) this.#lookAt(holder);
      for (const holder of this.#watched) if (!holder.seemsSame()) this.#lookAt(holder);
    }
    // What `seemsSame` misses is found in turn.
    const next = this.#all[this.#next++ % this.#all.length];
    if (next?.kind === 'properties' || next?.kind === 'weak entries') this.#lookAt(next);
  }

  #lookAt(holder: Holder): void {
    const keys = holder.look();
    if (keys.length === 0) return;
    if (holder.kind !== 'variable') this.#watched.add(holder);
    this.#changed(holder, keys);
  }
}
