/**
 * The values whose identity matters, such as classes and symbols, in the same order on both sides. A copy that comes back
 * is then the original again, so that `instanceof` holds.
 */
export class Ledger {
  readonly #earlier: Ledger | undefined;
  readonly #first: number;
  readonly #values: unknown[] = [];
  #places: Map<unknown, number> | undefined;
  #indexed = 0;
  /** Weak collections among the values: what they hold for an object must travel with it. */
  readonly weak: object[];

  constructor(earlier?: Ledger) {
    this.#earlier = earlier;
    this.#first = earlier ? earlier.#first + earlier.#values.length : 0;
    this.weak = earlier ? [...earlier.weak] : [];
  }

  add(value: unknown): void {
    this.#values.push(value);
  }

  at(place: number): unknown {
    return place < this.#first ? this.#earlier!.at(place) : this.#values[place - this.#first];
  }

  placeOf(value: unknown): number | undefined {
    for (; this.#indexed < this.#values.length; this.#indexed++) {
      (this.#places ??= new Map()).set(this.#values[this.#indexed], this.#first + this.#indexed);
    }
    return this.#places?.get(value) ?? this.#earlier?.placeOf(value);
  }
}
