// V8's scopes have no identity: two closures may share a variable, or have one each. Scopes whose contents differ are not
// the same. For the rest, a marker is put in the variable through one closure and looked for through the others. Nothing
// else runs before the old value is back.
import { readVariable, type ScopeSnapshot } from '../inspect/internals.ts';
import type { Closure } from './closure.ts';
import { Scope, type Variable } from './variable.ts';

/** One function's view of a variable, or one export of a namespace. */
export interface Slot {
  /** With `place`, names a view whose answer never changes: a scope and a name, or a function and a scope's depth. */
  holder: object;
  place: string | number;
  /** Left out for a module's variable, which other modules see from scopes of their own. */
  readScope: (() => ScopeSnapshot) | undefined;
  assigned: boolean;
  read(): unknown;
  /** Returns whether it could. */
  assign(value: unknown): boolean;
}

export function slotOf({ fn }: Closure, variable: Variable, assigned: boolean): Slot {
  const { scope, name, depth, isInModule } = variable;
  return {
    holder: scope ?? fn,
    place: scope ? name : depth,
    readScope: isInModule ? undefined : () => variable.readScope(),
    assigned,
    read: () => variable.peek(),
    assign: (value) => variable.assign(value),
  };
}

interface Token {
  /** A later test's token for the same thing. */
  sameAs?: Token;
  /** Different tokens from one test are different things. */
  test: object;
}

const tokens = new WeakMap<object, Map<string | number, Token>>();

function tokenOf({ holder, place }: Slot): Token | undefined {
  let token = tokens.get(holder)?.get(place);
  while (token?.sameAs) token = token.sameAs;
  return token;
}

function mayBeSame(one: ScopeSnapshot | undefined, other: ScopeSnapshot | undefined): boolean {
  if (!one || !other || one === other) return true;
  for (const name in one.object) if (!Object.is(readVariable(one, name), readVariable(other, name))) return false;
  return true;
}

function groupBy<T, K>(items: T[], keyOf: (item: T) => K): T[][] {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}

/** Gives each slot a token. Returns false if some cannot be told apart. */
function test(slots: Slot[], value: unknown): boolean {
  const run = {};
  const markers = new Set<unknown>();
  const marked: Slot[] = [];
  const found = new Map<Slot, Token>();
  const look = (slot: Slot): boolean => {
    const seen = slot.read();
    return markers.has(seen) && Boolean(found.set(slot, seen as Token));
  };
  const mark = (slot: Slot): boolean => {
    const marker = { test: run };
    markers.add(marker);
    if (slot.assign(marker)) marked.push(slot);
    return look(slot);
  };
  try {
    const unmarked = slots.filter((slot) => slot.assigned && !look(slot) && !mark(slot));
    for (const slot of slots) if (!slot.assigned && !look(slot) && (slot.readScope || unmarked.length > 0)) mark(slot);
    const unknown = slots.filter((slot) => !found.has(slot) && !look(slot));
    if (unknown.length > 1 && unknown.some((slot) => slot.assigned || slot.readScope)) return false;
  } finally {
    for (const slot of marked) slot.assign(value);
  }
  for (const slot of slots) {
    // With no marker seen, it is known only to differ from the marked ones. That is all that matters for a module's variable.
    const token = found.get(slot) ?? { test: run };
    const earlier = tokenOf(slot);
    if (earlier && earlier !== token) earlier.sameAs = token;
    else tokens.set(slot.holder, (tokens.get(slot.holder) ?? new Map()).set(slot.place, token));
  }
  return true;
}

function isSettled(slots: Slot[]): boolean {
  const run = tokenOf(slots[0]!)?.test;
  return run !== undefined && slots.every((slot) => tokenOf(slot)?.test === run);
}

/** Sorts slots that all hold `value` into those that are one variable. Gives `undefined` if that cannot be told. */
export function findSharers<S extends Slot>(slots: S[], value: unknown): S[][] | undefined {
  const [first] = slots as [S];
  if (slots.every(({ holder, place }) => holder === first.holder && place === first.place)) return [slots];
  if (slots.every(({ holder, readScope }) => readScope && holder instanceof Scope))
    return groupBy(slots, ({ holder }) => holder);
  if (isSettled(slots)) return groupBy(slots, tokenOf);

  const samples: { scope: ScopeSnapshot | undefined }[] = [];
  const alike = groupBy(slots, ({ readScope }) => {
    const own = { scope: readScope?.() };
    return samples.find(({ scope }) => mayBeSame(scope, own.scope)) ?? (samples.push(own), own);
  });
  const sharers: S[][] = [];
  for (const group of alike) {
    if (group.length === 1 || !group.some(({ assigned }) => assigned)) sharers.push(...group.map((slot) => [slot]));
    else if (isSettled(group) || test(group, value)) sharers.push(...groupBy(group, tokenOf));
    else return undefined;
  }
  return sharers;
}
