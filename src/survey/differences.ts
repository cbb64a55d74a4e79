// Makes a holder for each paired object and changing variable, and notes in it where it differs from the picture.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { readVariable, UNINITIALISED } from '../inspect/internals.ts';
import { indexBuiltins } from '../packages/builtins.ts';
import { privateFieldsOf } from '../packages/lineage.ts';
import { Attribute } from '../pipe/tape.ts';
import {
  BytesHolder,
  EntryHolder,
  FieldHolder,
  PropertyHolder,
  VariableHolder,
  WeakEntryHolder,
  type Holder,
  type SlotMap,
} from './holders.ts';
import type { Pair, Pairing } from './pairing.ts';
import { BLANK, UNKNOWN, type Node, type Pictured } from './picture.ts';

type PicturedSlot = [key: Pictured, ...parts: Pictured[]];

/** Node's deeper objects are known only after a search, which is spared for as long as everything matches. */
function matches(pairing: Pairing, pictured: Pictured, value: unknown): boolean {
  if (pairing.matches(pictured, value)) return true;
  const isBuiltin = Array.isArray(pictured) && pairing.picture.nodes[pictured[0]]?.kind === 'builtin';
  return isBuiltin && isObject(value) && indexBuiltins() && pairing.matches(pictured, value);
}

function compare(pairing: Pairing, holder: Holder, pictured: PicturedSlot[], isRandom = false): Holder {
  const { slots, kind } = holder;
  const known = new Set<unknown>();
  let hasUnknownKeys = false;
  holder.isRandom = isRandom;
  for (const [picturedKey, ...fresh] of pictured) {
    const found = pairing.keyOf(picturedKey, slots);
    hasUnknownKeys ||= Array.isArray(picturedKey) && picturedKey[0] === UNKNOWN;
    if (!found) continue;
    const parts = slots.get(found.key);
    known.add(found.key);
    const isSame = (part: Pictured, at: number): boolean =>
      kind === 'properties' && at === 0
        ? (((part as number) ^ (parts![0] as number)) & Attribute.Enumerable) === 0
        : matches(pairing, part, parts![at]);
    if (isRandom && fresh.some((part) => Array.isArray(part) && part[0] === UNKNOWN)) holder.withhold(found.key);
    else if (parts?.length !== fresh.length || !fresh.every(isSame)) holder.noteChange(found.key, false);
  }
  if (!hasUnknownKeys) for (const key of slots.keys()) if (!known.has(key)) holder.noteChange(key, true);
  return holder;
}

function holdersOfObject(pairing: Pairing, pair: Pair, node: Node, neighbours: object[] | undefined): Holder[] {
  const object = pair.value as object;
  const { name, branch, depth } = pair;
  const place = { name, branch, depth, neighbours };
  if (ArrayBuffer.isView(object)) return node.mark.endsWith(BLANK) ? [new BytesHolder(object, place)] : [];
  const holders: Holder[] = [];
  if (pair.properties && node.frozenMark === undefined)
    holders.push(compare(pairing, new PropertyHolder(object, place, pair.properties), node.properties!, node.isRandom));
  if (pair.entries)
    holders.push(compare(pairing, new EntryHolder(object, place, pair.entries), node.entries!, node.isRandom));
  if (node.weakEntries)
    holders.push(compare(pairing, new WeakEntryHolder(object, place, pairing.weakKeys), node.weakEntries));
  const fields = node.fields ? privateFieldsOf(object) : [];
  for (const type of new Set(fields.map((field) => field.type))) {
    const slots: SlotMap = new Map(
      fields.filter((each) => each.type === type).map((each) => [each.name, [each.value]]),
    );
    const pictured = node.fields!.filter((_, index) => fields[index]?.type === type);
    holders.push(compare(pairing, new FieldHolder(object, place, slots, type), pictured, node.isRandom));
  }
  return holders;
}

/** For each scope, the functions that see it. */
function findNeighbours({ picture, pairs }: Pairing): Map<number | undefined, object[]> {
  const neighbours = new Map<number | undefined, object[]>();
  for (const { node, value } of pairs.values()) {
    for (const index of picture.nodes[node]!.scopes ?? [])
      if (!neighbours.get(index)?.push(value as object)) neighbours.set(index, [value as object]);
  }
  return neighbours;
}

function holdersOfVariables(pairing: Pairing, neighbours: Map<number | undefined, object[]>): Holder[] {
  const { picture, pairs } = pairing;
  return [...pairing.scopes].flatMap(([index, { snapshot, depth }]) => {
    const { names, values, namers, isRandom } = picture.scopes[index]!;
    return [...namers].flatMap(([name, nodes]) => {
      const namer = nodes.map((node) => pairs.get(node)?.value).find(Boolean) as object | undefined;
      const value = readVariable(snapshot, name);
      if (!namer || value === UNINITIALISED) return [];
      const holder = new VariableHolder(
        namer,
        { name, branch: name, depth, neighbours: neighbours.get(index)! },
        value,
      );
      return compare(pairing, holder, [[name, values[names.indexOf(name)]]], isRandom);
    });
  });
}

export function findHolders(pairing: Pairing): Holder[] {
  const objects = [...pairing.pairs.values()].filter(({ value }) => isObject(value) && !types.isProxy(value));
  const neighbours = findNeighbours(pairing);
  return [
    ...holdersOfVariables(pairing, neighbours),
    ...objects.flatMap((pair) =>
      holdersOfObject(pairing, pair, pairing.picture.nodes[pair.node]!, neighbours.get(pair.scope)),
    ),
  ];
}
