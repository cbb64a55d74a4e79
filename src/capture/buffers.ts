import { types } from 'node:util';
import { Op } from '../pipe/tape.ts';
import { isPoolSlice, transferred } from '../pipe/transfer.ts';
import { RESTART, type Packing } from './walk.ts';
import { refuse } from './refuse.ts';
import type { Key } from './trail.ts';

/** A port checks each moved buffer against every other, so small ones are cheaper to copy again. */
const WORTH_MOVING = 65_536;

const TYPED_ARRAY = Object.getPrototypeOf(Int8Array.prototype) as object;

function isDetached(buffer: ArrayBufferLike): boolean {
  try {
    return buffer.byteLength === 0 && !new DataView(buffer);
  } catch {
    return true;
  }
}

export class Buffers {
  readonly #packing: Packing;
  /** Where each buffer stands on the tape. It is copied or moved at the end, so that a failed snapshot loses nothing. */
  readonly #places: number[] = [];
  readonly #cutOut = new Set<ArrayBufferLike>();
  readonly #poolRanges = new Map<ArrayBufferLike, { end: number; ranges: [number, number][] }>();

  constructor(packing: Packing) {
    this.#packing = packing;
  }

  writeBuffer(buffer: ArrayBufferLike, key: Key): void {
    const packing = this.#packing;
    const isShared = types.isSharedArrayBuffer(buffer);
    if (isShared && !packing.options.sharesMemory) {
      const advice = 'Use thread isolation, or copy the bytes into an ArrayBuffer.';
      return refuse(packing, buffer, key, 'shared memory, which another process cannot share', advice);
    }
    if (isDetached(buffer)) {
      return refuse(
        packing,
        buffer,
        key,
        'a buffer that has already been transferred',
        'Leave out transfer() if the buffer is needed twice.',
      );
    }
    if (this.#poolRanges.has(buffer)) this.#keepPoolsWhole();
    packing.begin(buffer, key);
    const place = packing.tape.push(Op.Raw, buffer) - 1;
    if (!isShared) this.#places.push(place);
  }

  writeView(view: ArrayBufferView, key: Key): number {
    const isTyped = types.isTypedArray(view);
    const type = Buffer.isBuffer(view)
      ? 'Buffer'
      : isTyped
        ? Reflect.get(TYPED_ARRAY, Symbol.toStringTag, view)
        : 'DataView';
    const length: unknown = isTyped ? Reflect.get(TYPED_ARRAY, 'length', view) : view.byteLength;
    const isSlice = isPoolSlice(view) && !this.#packing.lessons.wholePools && !types.isSharedArrayBuffer(view.buffer);
    return this.#packing.make(
      view,
      key,
      'view',
      isSlice ? [type, this.#cut(view), 0, length] : [type, view.buffer, view.byteOffset, length],
    );
  }

  /** Returns the buffers that are worth moving along with the tape. */
  finish(): ArrayBuffer[] {
    const { tape } = this.#packing;
    const movable: ArrayBuffer[] = [];
    for (const place of this.#places) {
      let buffer = tape[place] as ArrayBuffer;
      if (transferred.delete(buffer)) buffer = structuredClone(buffer, { transfer: [buffer] });
      else if (buffer.resizable) buffer = structuredClone(buffer);
      else if (!this.#cutOut.has(buffer)) buffer = copyOf(new Uint8Array(buffer));
      tape[place] = buffer;
      if (buffer.byteLength >= WORTH_MOVING) movable.push(buffer);
    }
    return movable;
  }

  #keepPoolsWhole(): never {
    this.#packing.lessons.wholePools = true;
    throw RESTART;
  }

  #cut({ buffer, byteOffset: start, byteLength }: ArrayBufferView): ArrayBuffer {
    const end = start + byteLength;
    const taken = this.#poolRanges.get(buffer) ?? { end: 0, ranges: [] };
    const overlaps = start < taken.end && taken.ranges.some(([from, to]) => from < end && start < to);
    if (overlaps || this.#packing.ids.has(buffer)) this.#keepPoolsWhole();
    taken.ranges.push([start, end]);
    taken.end = Math.max(taken.end, end);
    this.#poolRanges.set(buffer, taken);
    const copy = copyOf(new Uint8Array(buffer, start, byteLength));
    this.#cutOut.add(copy);
    return copy;
  }
}

const copyOf = (bytes: Uint8Array): ArrayBuffer => new Uint8Array(bytes).buffer;
