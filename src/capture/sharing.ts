// V8's scopes have no identity: two closures may share a variable, or have one each. To tell, a marker is put in the
// variable through one closure and looked for through the others. Nothing else runs before the old value is back.

/** One function's view of a variable, or one export of a namespace. */
export interface Slot {
  /** Slots with the same holder and name are the same variable for good. */
  holder: object;
  name: string;
  assigned: boolean;
  read(): unknown;
  /** Returns whether it could. */
  assign(value: unknown): boolean;
}

interface Token {
  /** Tokens can be compared only if they come from the same test. */
  test: object;
}

const tokens = new WeakMap<object, Map<string, Token>>();

function test(slots: Slot[], value: unknown): Token[] | undefined {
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
    for (const slot of slots) if (!slot.assigned && !look(slot) && unmarked.length > 0) mark(slot);
    const unknown = slots.filter((slot) => !found.has(slot) && !look(slot));
    if (unknown.length > 1 && unknown.some((slot) => slot.assigned)) return undefined;
    return slots.map((slot) => found.get(slot) ?? { test: run });
  } finally {
    for (const slot of marked) slot.assign(value);
  }
}

/** For slots that all hold `value`: equal tokens for those that are one variable. Gives `undefined` if that cannot be told. */
export function identify(slots: Slot[], value: unknown): unknown[] | undefined {
  const [first] = slots as [Slot];
  if (slots.every(({ holder, name }) => holder === first.holder && name === first.name)) return slots.map(() => first);
  const known = slots.map(({ holder, name }) => tokens.get(holder)?.get(name));
  if (known.every((token) => token && token.test === known[0]!.test)) return known;

  const fresh = test(slots, value);
  slots.forEach(({ holder, name }, index) => {
    if (fresh) tokens.set(holder, (tokens.get(holder) ?? new Map<string, Token>()).set(name, fresh[index]!));
  });
  return fresh;
}
