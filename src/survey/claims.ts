// An object crosses by the way that the first survey found to it. A later survey may have taken it for an object of its own
// package, when a plugin has only put it in that one's place. So if it differs from the picture, the slots that hold it are carried too.
import type { Holder } from './holders.ts';

type Slot = [holder: Holder, key: unknown];

export class Claims {
  readonly #homes = new Map<unknown, Slot[]>();

  /** `claimed` are the objects that another package's survey found first. */
  constructor(claimed: unknown[], holders: Holder[]) {
    for (const value of claimed) this.#homes.set(value, []);
    for (const holder of claimed.length > 0 ? holders : []) {
      for (const [key, parts] of holder.slots) this.#homes.get(parts.at(-1))?.push([holder, key]);
    }
  }

  /** Has the slots that lead to `changed` carried from now on, and gives their holders with their keys. */
  follow(changed: Holder): [Holder, unknown[]][] {
    const homes = (changed.kind !== 'variable' && this.#homes.get(changed.target)?.splice(0)) || [];
    return homes.flatMap(([holder, key]): [Holder, unknown[]][] => {
      if (holder.changed?.has(key)) return [];
      holder.noteChange(key, false);
      return [[holder, [key]], ...this.follow(holder)];
    });
  }
}
