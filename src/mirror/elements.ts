// The caller's record of a plain array. Elements cross as bare values, so only their values need to be compared.
import { hasJustElements } from '../base/objects.ts';
import type { Difference } from './slots.ts';

/** What a getter gives can change while the array does not. */
export function hasComputedElements(array: unknown[]): boolean {
  for (let index = 0; index < array.length; index++)
    if (Object.getOwnPropertyDescriptor(array, index)?.get) return true;
  return false;
}

export class Elements {
  readonly object: unknown[];
  readonly canBeEmptied = true;
  readonly #values: unknown[];

  /** Gives `undefined` for any array that takes more than its elements to describe. */
  static of(array: unknown[]): Elements | undefined {
    if (Object.getPrototypeOf(array) !== Array.prototype) return undefined;
    const elements = new Elements(array);
    return !elements.#values.includes(undefined) && elements.compare() === 'none' ? elements : undefined;
  }

  private constructor(array: unknown[]) {
    this.object = array;
    this.#values = Array.from({ length: array.length }, (_, index) => array[index]);
  }

  compare(): Difference {
    const { object } = this;
    if (Object.getPrototypeOf(object) !== Array.prototype || !Object.isExtensible(object))
      return 'prototype or extensibility';
    return hasJustElements(object, this.#values) ? 'none' : 'shape';
  }
}
