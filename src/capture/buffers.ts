import { types } from 'node:util';
import { Op } from '../pipe/tape.ts';
import { isPoolSlice, transferred } from '../pipe/transfer.ts';
import { refuse } from './refuse.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

/** A port checks each moved buffer against every other, so small ones are cheaper to copy again. */
const WORTH_MOVING = 65_536;

/** A record holds a second copy of the bytes. */
const MOST_KEPT_BYTES = 2 ** 22;

const TYPED_ARRAY = Object.getPrototypeOf(Int8Array.prototype) as object;

/** A small `Buffer`, of whose pool only its own bytes cross, unless the pool must stay whole. */
interface Slice {
  id: number;
  start: number;
  end: number;
  /** Where its buffer stands on the tape. Its offset follows. */
  place: number;
}

function isDetached(buffer: ArrayBufferLike): boolean {
  try {
    return buffer.byteLength === 0 && !new DataView(buffer);
  } catch {
    return true;
  }
}

/** Whether it grows and shrinks with its buffer. Only a try, on a copy, tells. Shared memory cannot be copied for that. */
function tracksLength(view: ArrayBufferView): boolean {
  const { buffer, byteOffset, byteLength } = view;
  const size = (view as { BYTES_PER_ELEMENT?: number }).BYTES_PER_ELEMENT ?? 1;
  const canChange = types.isSharedArrayBuffer(buffer) ? buffer.growable : buffer.resizable;
  if (!canChange || buffer.byteLength - byteOffset - byteLength >= size) return false;
  if (types.isSharedArrayBuffer(buffer)) return true;
  const copy = structuredClone(view) as ArrayBufferView<ArrayBuffer>;
  const end = byteOffset + byteLength;
  const newEnd = end + size <= buffer.maxByteLength ? end + size : Math.max(end - size, 0);
  copy.buffer.resize(newEnd);
  try {
    if (types.isTypedArray(copy)) copy.keys();
    return copy.byteLength === newEnd - byteOffset;
  } catch {
    // A view of fixed length throws once it is out of bounds.
    return false;
  }
}

const copyOf = (bytes: Uint8Array): ArrayBuffer => new Uint8Array(bytes).buffer;

function overlap(slices: Slice[]): boolean {
  const sorted = slices.filter(({ start, end }) => end > start).sort((one, other) => one.start - other.start);
  return sorted.some(({ start }, index) => index > 0 && start < sorted[index - 1]!.end);
}

export class Buffers {
  /** How many bytes are to be copied. */
  size = 0;
  readonly #writer: Writer;
  readonly #kept: Buffers | undefined;
  /** Where each buffer stands on the tape. It is copied or moved at the end, so that a failed snapshot loses nothing. */
  readonly #places: number[] = [];
  readonly #slices = new Map<ArrayBufferLike, Slice[]>();

  constructor(writer: Writer, kept: Buffers | undefined) {
    this.#writer = writer;
    this.#kept = kept;
  }

  /** Gives `undefined` if it is refused. */
  writeBuffer(buffer: ArrayBufferLike, key: Key): number | undefined {
    const writer = this.#writer;
    const isShared = types.isSharedArrayBuffer(buffer);
    if (isShared && !writer.options.sharesMemory) {
      const advice = 'Use thread isolation, or copy the bytes into an ArrayBuffer.';
      return void refuse(writer, buffer, key, 'shared memory, which another process cannot share', advice);
    }
    if (isDetached(buffer)) {
      const advice = 'If it is needed twice, leave out transfer(), or take it off the transfer list that moved it.';
      return void refuse(writer, buffer, key, 'a buffer that has already been transferred', advice);
    }
    const id = writer.begin(buffer, key);
    const place = writer.tape.push(Op.Raw, buffer) - 1;
    if (isShared) return id;
    this.#places.push(place);
    this.size += buffer.byteLength;
    if (writer.recorder) this.#watch(id, buffer, new Uint8Array(buffer));
    return id;
  }

  writeView(view: ArrayBufferView, key: Key): number {
    const writer = this.#writer;
    const { buffer, byteOffset: start, byteLength } = view;
    const isTyped = types.isTypedArray(view);
    const tag: unknown = isTyped ? Reflect.get(TYPED_ARRAY, Symbol.toStringTag, view) : 'DataView';
    const type = Buffer.isBuffer(view) ? 'Buffer' : tag;
    const length: unknown = isTyped ? Reflect.get(TYPED_ARRAY, 'length', view) : byteLength;
    const isSlice = isPoolSlice(view) && !types.isSharedArrayBuffer(buffer) && !writer.options.kept?.ids.has(buffer);
    if (!isSlice) {
      const id = writer.make(view, key, 'view', [type, buffer, start, tracksLength(view) ? undefined : length]);
      // Shared memory can grow.
      writer.recorder?.watch(id, () => [view.byteLength]);
      return id;
    }
    const id = writer.begin(view, key);
    const place = writer.tape.push(Op.Make, 'view', 4, type, Op.Raw, undefined, 0, length) - 3;
    // The other side gives the slice's buffer an id too.
    writer.begin({}, undefined);
    const slice = { id, start, end: start + byteLength, place };
    if (!this.#slices.get(buffer)?.push(slice)) this.#slices.set(buffer, [slice]);
    this.size += byteLength;
    if (writer.recorder) this.#watch(id, buffer, new Uint8Array(buffer, start, byteLength));
    return id;
  }

  /** Bytes that a kept slice and something new have in common would no longer be shared. */
  checkOverlaps(): void {
    const writer = this.#writer;
    for (const [pool, slices] of this.#slices) {
      if (writer.recorder && this.#staysWhole(pool)) writer.recorder.giveUp(slices[0]!.id);
    }
    for (const [pool, slices] of this.#kept ? this.#kept.#slices : []) {
      if (writer.ids.has(pool) || overlap([...slices, ...(this.#slices.get(pool) ?? [])])) writer.clash(slices[0]!.id);
    }
  }

  /** Returns the buffers that are worth moving along with the tape. */
  take(): ArrayBuffer[] {
    const { tape } = this.#writer;
    const taken = new Map<ArrayBufferLike, ArrayBuffer>();
    for (const place of this.#places) {
      const buffer = tape[place] as ArrayBuffer;
      if (transferred.delete(buffer)) tape[place] = structuredClone(buffer, { transfer: [buffer] });
      else tape[place] = buffer.resizable ? structuredClone(buffer) : copyOf(new Uint8Array(buffer));
      taken.set(buffer, tape[place] as ArrayBuffer);
    }
    for (const [pool, slices] of this.#slices) {
      const whole = this.#staysWhole(pool) && (taken.get(pool) ?? copyOf(new Uint8Array(pool)));
      for (const { start, end, place } of slices) {
        tape[place] = whole || copyOf(new Uint8Array(pool, start, end - start));
        tape[place + 1] = whole ? start : 0;
      }
    }
    return [...taken.values()].filter(({ byteLength }) => byteLength >= WORTH_MOVING);
  }

  #staysWhole(pool: ArrayBufferLike): boolean {
    return this.#writer.ids.has(pool) || overlap(this.#slices.get(pool)!);
  }

  #watch(id: number, buffer: ArrayBufferLike, bytes: Uint8Array): void {
    const recorder = this.#writer.recorder!;
    if (transferred.has(buffer) || (buffer as ArrayBuffer).resizable || this.size > MOST_KEPT_BYTES)
      recorder.giveUp(id);
    const copy = new Uint8Array(bytes);
    recorder.watch(id, () => [transferred.has(buffer), isDetached(buffer) || Buffer.compare(bytes, copy)]);
  }
}
