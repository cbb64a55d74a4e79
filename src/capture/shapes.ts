import { areSame } from '../base/objects.ts';
import { NEW_SHAPE } from '../pipe/tape.ts';
import type { TapeWriter } from './writer.ts';

type Keys = (string | symbol)[];

interface ShapeNode {
  number?: number;
  next?: Map<string | symbol, ShapeNode>;
}

/** An object with more keys is a dictionary, and no other will have its shape. */
const MOST_SHARED_KEYS = 48;

/** Rows mostly have the same keys, which are then written once. */
export class Shapes {
  readonly #writer: TapeWriter;
  readonly #root: ShapeNode = {};
  #count = 0;
  #lastKeys: Keys | undefined;
  #lastNumber = 0;
  #lastBranch: Keys | undefined;

  constructor(writer: TapeWriter) {
    this.#writer = writer;
  }

  write(keys: Keys): void {
    const writer = this.#writer;
    if (areSame(keys, this.#lastKeys)) return void writer.tape.push(this.#lastNumber);
    const node = keys.length > MOST_SHARED_KEYS ? {} : this.#find(keys);
    if (node.number === undefined) {
      node.number = this.#count++;
      writer.tape.push(NEW_SHAPE, keys.length);
      for (const key of keys) writer.write(key);
    } else writer.tape.push(node.number);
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
