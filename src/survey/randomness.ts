// State that must not cross: with a copy of the caller's random bytes, seed or counter, a worker would repeat its ids.
import { types } from 'node:util';
import { sourceOf } from '../syntax/analyse.ts';
import { advances, assigns } from '../syntax/skim.ts';
import { VariableHolder, writersOf, type Holder } from './holders.ts';
import { UNKNOWN, type Node, type Picture, type Pictured } from './picture.ts';

/** A call of `Math.random`, of one of `crypto`'s sources, or of a function that is named after them. */
const DRAWS = /(?:random|rng|entropy)[\w$]*(?:\.[\w$]+)?\)?\s*\(/i;
/** A longer function is a whole module or class, of which only a part draws. */
const LONGEST_DRAWING = 4000;

const NAMES_A_GENERATORS_NUMBER = /seed|state|rand|count|index|seq|pos|offset|ptr|uniq|last|id$/i;

function differ(picture: Picture, again: Picture, one: Pictured, other: Pictured): boolean {
  if (!Array.isArray(one) || !Array.isArray(other)) return !Object.is(one, other);
  return picture.nodes[one[0]]?.mark !== again.nodes[other[0]]?.mark;
}

/** Takes out of `picture` whatever a second fresh load has otherwise, and marks where that was. */
export function blankRandomSlots(picture: Picture, again: Picture): void {
  const blank = (owner: { isRandom?: boolean }, values: Pictured[], others: Pictured[] | undefined): void => {
    for (const [at, value] of values.entries()) {
      if (!others || !differ(picture, again, value, others[at])) continue;
      values[at] = [UNKNOWN];
      owner.isRandom = true;
    }
  };
  const lists = ({ properties = [], entries = [], fields = [] }: Node): Pictured[][] => [
    ...properties,
    ...entries,
    ...fields,
  ];
  for (const [index, node] of picture.nodes.entries()) {
    const other = again.nodes[index];
    const others = other?.kind === node.kind ? lists(other) : [];
    lists(node).forEach((slot, at) => blank(node, slot, others[at]));
  }
  for (const [index, scope] of picture.scopes.entries()) {
    if (again.scopes[index]?.names.length === scope.names.length)
      blank(scope, scope.values, again.scopes[index].values);
  }
  // A generator keeps its place in a list of random numbers beside that list.
  const isRandomList = (value: Pictured): boolean =>
    Array.isArray(value) && picture.nodes[value[0]]?.mark === 'Array' && picture.nodes[value[0]]!.isRandom === true;
  for (const node of picture.nodes) if (lists(node).flat().some(isRandomList)) node.isRandom = true;
  for (const scope of picture.scopes) if (scope.values.some(isRandomList)) scope.isRandom = true;
}

const isDrawing = (source: string): boolean =>
  source.length <= LONGEST_DRAWING && !source.startsWith('class') && DRAWS.test(source);

const isBytes = (value: unknown): boolean => ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value);

const wordOf = ({ place }: Holder): string => place.name.replace(/[^\w$]/g, '').replaceAll('$', '\\$');

export class Randomness {
  readonly #functions: object[];
  #drawing: string[] | undefined;
  readonly #ofWriters = new WeakMap<object, string[]>();

  /** `functions` are all of the package's. */
  constructor(functions: object[]) {
    this.#functions = functions;
  }

  isRandom(holder: Holder, key: unknown): boolean {
    const value = holder.slots.get(key)?.at(-1);
    if (holder.kind === 'bytes') {
      const named = new RegExp(String.raw`(?<![\w$])${wordOf(holder)}(?![\w$])`);
      return this.#listDrawing().some((source) => named.test(source));
    }
    if (typeof key !== 'string' || holder.kind.endsWith('entries')) return false;
    if (holder.isRandom && typeof value === 'number' && Array.isArray(holder.target)) return true;
    const drawing = this.#listDrawing();
    if (drawing.length === 0 && !holder.isRandom) return false;

    const isVariable = holder.kind === 'variable';
    // A vector or a colour has a method that sets it at random, and is a setting all the same.
    const mayBeDrawn = isVariable || typeof value !== 'number' || NAMES_A_GENERATORS_NUMBER.test(key);
    const near = mayBeDrawn ? this.#drawingNear(holder) : [];
    if (near.some((source) => assigns(source, key, isVariable))) return true;
    const word = wordOf(holder);
    if (!isVariable && word) {
      const named = new RegExp(String.raw`(?<![\w$])${word}\.`, 'g');
      const asOwn = (source: string): string => source.replace(/\bthis\./g, '').replace(named, 'this.');
      if (drawing.some((source) => assigns(asOwn(source), key, false))) return true;
      // An object that starts out empty, and that a drawing function hands to another to keep its numbers in.
      const handed = new RegExp(String.raw`[(,]\s*${word}\s*[,)]`);
      const wasEmpty = holder.changed!.size === holder.slots.size - 1;
      const holdsOnlyDraws = (): boolean =>
        [...holder.changed!.keys()].every((each) => {
          const kept = holder.slots.get(each)?.at(-1);
          return typeof kept === 'number' || isBytes(kept) || Array.isArray(kept) || (kept ?? null) === null;
        });
      if (wasEmpty && holdsOnlyDraws() && drawing.some((source) => handed.test(source))) return true;
    }
    if (typeof value !== 'number' || !(holder.isRandom || this.#standsBesideDraws(holder, near))) return false;
    return (holder.isRandom ? this.#functions : writersOf(holder)).some((fn) =>
      advances(sourceOf(fn), key, isVariable),
    );
  }

  #listDrawing(): string[] {
    return (this.#drawing ??= this.#functions.map(sourceOf).filter(isDrawing));
  }

  /** Whether a function near it keeps what it draws. */
  #standsBesideDraws(holder: Holder, near: string[]): boolean {
    if (holder instanceof VariableHolder)
      return near.some((source) => /bytes|fill|values/i.test(DRAWS.exec(source)![0]));
    return [...holder.slots.keys()].some(
      (key) => typeof key === 'string' && near.some((source) => assigns(source, key, false)),
    );
  }

  #drawingNear(holder: Holder): string[] {
    const owner = holder instanceof VariableHolder ? holder.place.neighbours! : holder;
    if (!this.#ofWriters.has(owner)) this.#ofWriters.set(owner, writersOf(holder).map(sourceOf).filter(isDrawing));
    return this.#ofWriters.get(owner)!;
  }
}
