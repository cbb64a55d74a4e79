// Which holders are looked at in each call. A small package's all are; a large one's take turns, but for the likeliest.
import { now } from '../base/time.ts';
import { VariableHolder, type Holder } from './holders.ts';

/** How many slots are compared in every call. Each object counts as a few more. */
const MOST_WATCHED_SLOTS = 3000;
const OBJECT_WEIGHT = 6;
/** Of the variables that can so far be read only through the inspector. */
const MOST_COSTLY_VARIABLES = 16;
/** Looks in turn get this share of the time since the last call. */
const SHARE_OF_TIME = 0.05;
const LONGEST_LOOKS_MS = 20;
const LOOKS_BETWEEN_CLOCKS = 8;

const weightOf = (holder: Holder): number => holder.slots.size + OBJECT_WEIGHT;

/** The lower, the likelier it is to hold a setting. */
function remoteness(holder: Holder): number {
  const { target, slots, place } = holder;
  if (holder instanceof VariableHolder) return place.depth - Math.log2(holder.neighbours.length);
  const isCode = typeof target === 'function' || slots.has('constructor');
  const isBare = isCode && slots.size <= 2;
  return place.depth + Math.log2(slots.size + 1) / 3 + (isBare ? 100 : isCode && place.depth > 1 ? 2 : 0);
}

export class WatchList {
  readonly #all: Holder[];
  readonly #variables: VariableHolder[] = [];
  readonly #watched = new Set<Holder>();
  readonly #changed: (holder: Holder, keys: unknown[]) => void;
  #nextQuick = 0;
  #nextThorough = 0;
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
    const spareMs = Math.min((now() - this.#lookedAt) * SHARE_OF_TIME, LONGEST_LOOKS_MS);
    let costly = 0;
    for (const holder of this.#variables)
      if ((!holder.isCostly || costly++ < MOST_COSTLY_VARIABLES) && !holder.seemsSame()) this.#lookAt(holder);
    for (const holder of this.#watched) if (!holder.seemsSame()) this.#lookAt(holder);

    const all = this.#all;
    const until = now() + spareMs;
    const hasTime = (looks: number): boolean => looks % LOOKS_BETWEEN_CLOCKS > 0 || now() < until;
    const isAllWatched = costly <= MOST_COSTLY_VARIABLES && this.#watched.size + this.#variables.length === all.length;
    for (let looks = 0; !isAllWatched && looks < all.length && hasTime(looks); looks++) {
      const holder = all[this.#nextQuick++ % all.length]!;
      if (!holder.seemsSame()) this.#lookAt(holder);
    }
    for (let looks = 0; looks < all.length && (looks === 0 || now() < until); looks++) {
      const holder = all[this.#nextThorough++ % all.length]!;
      if (holder.kind === 'properties' || holder.kind === 'weak entries') this.#lookAt(holder);
    }
    this.#lookedAt = now();
  }

  #lookAt(holder: Holder): void {
    const keys = holder.look();
    if (keys.length === 0) return;
    if (holder.kind !== 'variable') this.#watched.add(holder);
    this.#changed(holder, keys);
  }
}
