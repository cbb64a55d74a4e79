import { basename } from 'node:path';
import type { Refusal } from '../pipe/stand-in.ts';

/** How a value was reached from its holder: by a property, as a variable, or by no name of the user's. */
export type Key = PropertyKey | { variable: string; shown?: string } | undefined;

/** `'call'` travels to a worker; the others travel back. */
export type Purpose = 'call' | 'result' | 'error';

export const NO_HOLDER = -1;

const MOST_SHOWN = 24;
/** What an object and a function cost, against one more entry on the tape. */
const Cost = { Object: 8, Function: 2000 } as const;

const OPENINGS: Record<Purpose, string> = {
  call: 'the block uses a value that cannot be copied to a worker',
  result: 'the block gave a value that cannot be copied out of its worker',
  error: 'the block threw a value that cannot be copied out of its worker',
};

function spell(key: Key, isFirst: boolean): string {
  if (typeof key === 'object') return isFirst ? key.variable : ` → ${key.variable}`;
  if (typeof key !== 'string') return `[${String(key)}]`;
  return /^[\p{ID_Start}$_#][\p{ID_Continue}$]*$/u.test(key) ? `.${key}` : `[${JSON.stringify(key.slice(0, 60))}]`;
}

/** Remembers how each object was reached, by its id, so that an error can show the way. */
export class Trail {
  readonly #holders: number[] = [];
  readonly #keys: Key[] = [];
  #costs: Map<number, number> | undefined;
  #places: Map<number, { file: string; line: number }> | undefined;

  add(holder: number, key: Key): void {
    this.#holders.push(holder);
    this.#keys.push(key);
  }

  locate(id: number, place: { file: string; line: number }): void {
    (this.#places ??= new Map()).set(id, place);
  }

  /** Whether the way to `id` leads through a variable that some function has captured. */
  passesFunction(id: number): boolean {
    for (let steps = 0; id !== NO_HOLDER && steps < MOST_SHOWN; id = this.#holders[id]!, steps++) {
      if (this.#places?.has(id)) return true;
    }
    return false;
  }

  charge(id: number, entries: number): void {
    (this.#costs ??= new Map()).set(id, (this.#costs.get(id) ?? 0) + entries);
  }

  /** The first value on the way to `id`. */
  rootOf(id: number): number {
    while (id !== NO_HOLDER && this.#holders[id] !== NO_HOLDER) id = this.#holders[id]!;
    return id;
  }

  /** The values on the way to `id`, itself included. */
  wayTo(id: number): number[] {
    const way: number[] = [];
    for (; id !== NO_HOLDER; id = this.#holders[id]!) way.push(id);
    return way;
  }

  /** What was written through each value that starts a trail, of those from `firstId` on. */
  costsByRoot(firstId: number): Map<number, number> {
    const roots: number[] = [];
    const costs = new Map<number, number>();
    for (let id = firstId; id < this.#holders.length; id++) {
      const root = roots[this.#holders[id]! - firstId] ?? id;
      const cost = (this.#places?.has(id) ? Cost.Function : Cost.Object) + (this.#costs?.get(id) ?? 0);
      roots.push(root);
      costs.set(root, (costs.get(root) ?? 0) + cost);
    }
    return costs;
  }

  /** About how much work the walk was, in entries of a tape. */
  get cost(): number {
    const lists = [...(this.#costs?.values() ?? [])].reduce((sum, cost) => sum + cost, 0);
    return lists + this.#holders.length * Cost.Object + (this.#places?.size ?? 0) * Cost.Function;
  }

  /** The value, as deep as can be, through which most of the work came. */
  costliest(): number {
    const costs = Float64Array.from(this.#holders, (_, id) => (this.#places?.has(id) ? Cost.Function : Cost.Object));
    for (const [id, cost] of this.#costs ?? []) if (id !== NO_HOLDER) costs[id]! += cost;
    let total = 0;
    // A holder always has a lower id than what it holds.
    for (let id = costs.length - 1; id >= 0; id--) {
      if (this.#holders[id] === NO_HOLDER) total += costs[id]!;
      else costs[this.#holders[id]!]! += costs[id]!;
    }
    return costs.findLastIndex((cost) => cost > total / 2);
  }

  /** `shown` also says where the functions on the way were written. */
  describe(holder: number, key?: Key): { path: string; shown: string } {
    const links: { key: Key; id: number }[] = [{ key, id: NO_HOLDER }];
    let id = holder;
    for (; id !== NO_HOLDER && links.length < MOST_SHOWN; id = this.#holders[id]!) {
      if (this.#keys[id] !== undefined) links.unshift({ key: this.#keys[id], id });
    }
    let path = id === NO_HOLDER ? '' : '…';
    let shown = path;
    for (const link of links) {
      if (link.key === undefined) continue;
      const place = this.#places?.get(link.id);
      const key = typeof link.key === 'object' && link.key.shown ? { variable: link.key.shown } : link.key;
      shown += spell(key, shown === '') + (place?.file ? ` (${basename(place.file)}:${place.line + 1})` : '');
      path += spell(link.key, path === '');
    }
    return { path, shown };
  }

  /** A key, for another trail, that stands for the whole way to `id` on this one. It is spelled out only if it is needed. */
  keyFor(id: number): Key {
    const holder = this.#holders[id]!;
    if (holder === NO_HOLDER || (this.#holders[holder] === NO_HOLDER && !this.#keys[holder])) return this.#keys[id];
    const describe = (): { path: string; shown: string } => this.describe(holder, this.#keys[id]);
    return {
      get variable() {
        return describe().path;
      },
      get shown() {
        return describe().shown;
      },
    };
  }

  refusal(
    purpose: Purpose,
    holder: number,
    key: Key,
    what: string,
    advice: string,
    opening = OPENINGS[purpose],
  ): Refusal {
    const { path, shown } = this.describe(holder, key);
    const fromBlock = purpose === 'call' && !path.startsWith('arguments');
    const way = fromBlock ? ['block', shown].filter(Boolean).join(' → ') : shown;
    return { path: path || 'block', message: `${opening}\n  ${way}, ${what}\n${advice}` };
  }
}
