import { NEW_SHAPE } from '../pipe/tape.ts';
import type { Packing } from './walk.ts';

type Keys = (string | symbol)[];

interface ShapeNode {
  number?: number;
  next?: Map<string | symbol, ShapeNode>;
}

/** An object with more keys is a dictionary, and no other will have its shape. */
const MOST_SHARED_KEYS = 48;

function areSame(some: Keys, others: Keys | undefined): boolean {
  if (some.length !== others?.length) return false;
  for (let index = 0; index < some.length; index++) if (some[index] !== others[index]) return false;
  return true;
}

/** Rows mostly have the same keys, which are then written once. */
export class Shapes {
  readonly #packing: Packing;
  readonly #root: ShapeNode = {};
  #count = 0;
  #lastKeys: Keys | undefined;
  #lastNumber = 0;
  #lastBranch: Keys | undefined;

  constructor(packing: Packing) {
    this.#packing = packing;
  }

  write(keys: Keys): void {
    const packing = this.#packing;
    if (areSame(keys, this.#lastKeys)) return void packing.tape.push(this.#lastNumber);
    const node = keys.length > MOST_SHARED_KEYS ? {} : this.#find(keys);
    if (node.number === undefined) {
      node.number = this.#count++;
      packing.tape.push(NEW_SHAPE, keys.length);
      for (const key of keys) packing.write(key);
    } else packing.tape.push(node.number);
    this.#lastKeys = keys;
    this.#lastNumber = node.number;
  }

  /** An object with these keys turned out to hold more than primitives, and the next one most likely will too. */
  noteBranch(keys: Keys): false {
    this.#lastBranch = keys;
    return false;
  }

  isKnownBranch(keys: Keys): boolean {
    return areSame(keys, this.#lastBranch);
  }

  #find(keys: Keys): ShapeNode {
    let node = this.#root;
    for (const key of keys) {
      if (!(node.next ??= new Map()).has(key)) node.next.set(key, {});
      node = node.next.get(key)!;
    }
    return node;
  }
}
