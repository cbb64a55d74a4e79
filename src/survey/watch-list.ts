// Which holders are looked at in each call. A small package's all are; a large one's take turns, but for the likeliest.
import { now } from '../base/time.ts';
import type { Holder } from './holders.ts';

/** How many slots are compared in every call. Each object counts as a few more. */
const MOST_WATCHED_SLOTS = 5000;
const OBJECT_WEIGHT = 6;
/** Looks in turn get this share of the time since the last call, and a little in any case. */
const SHARE_OF_TIME = 0.05;
const LEAST_LOOKS = 4;
const LONGEST_LOOKS_MS = 5;

const weightOf = (holder: Holder): number => holder.slots.size + OBJECT_WEIGHT;

/** The lower, the likelier it is to hold a setting. */
function remoteness({ kind, target, slots, place }: Holder): number {
  if (kind === 'variable') return -1;
  const isBare = kind === 'properties' && slots.size <= 2 && (typeof target === 'function' || slots.has('constructor'));
  const isCode = typeof target === 'function' || slots.has('constructor');
  return place.depth + Math.log2(slots.size + 1) / 3 + (isBare ? 100 : isCode && place.depth > 1 ? 2 : 0);
}

export class WatchList {
  readonly #all: Holder[];
  readonly #watched = new Set<Holder>();
  #next = 0;
  #lookedAt = now();

  constructor(holders: Holder[]) {
    const remotenesses = new Map(holders.map((holder) => [holder, remoteness(holder)]));
    this.#all = holders.sort((one, other) => remotenesses.get(one)! - remotenesses.get(other)!);
    let room = MOST_WATCHED_SLOTS;
    for (const holder of this.#all) {
      if (holder.changed) this.#watched.add(holder);
      else if (weightOf(holder) <= room) room -= weightOf((this.#watched.add(holder), holder));
    }
  }

  look(changed: (holder: Holder, keys: unknown[]) => void): void {
    const look = (holder: Holder): void => {
      const keys = holder.look();
      if (keys.length === 0) return;
      this.#watched.add(holder);
      changed(holder, keys);
    };
    for (const holder of this.#watched) if (!holder.seemsSame()) look(holder);

    const startedAt = now();
    const until = startedAt + Math.min((startedAt - this.#lookedAt) * SHARE_OF_TIME, LONGEST_LOOKS_MS);
    const all = this.#all;
    for (let looks = 0; looks < all.length && (looks % LEAST_LOOKS > 0 || looks === 0 || now() < until); looks++) {
      const holder = all[this.#next]!;
      this.#next = (this.#next + 1) % all.length;
      if (holder.kind === 'properties' || !holder.seemsSame()) look(holder);
    }
    this.#lookedAt = now();
  }
}
