import { types } from 'node:util';
import { complaint } from '../base/checks.ts';

export const transferred = new WeakSet<ArrayBufferLike>();

/** Node carves small `Buffer`s out of one shared allocation, most of which belongs to others. */
export function isPoolSlice(view: ArrayBufferView): boolean {
  const padding = view.buffer.byteLength - Buffer.poolSize;
  return Buffer.isBuffer(view) && view.byteLength < Buffer.poolSize / 2 && padding >= 0 && padding <= 64;
}

/**
 * Marks a buffer, or the buffer under a view, to be moved and not copied wherever it next crosses, and returns it. After
 * that it is empty on this side. A small `Buffer` from Node's shared pool is still copied.
 */
export function transfer<T extends ArrayBufferLike | ArrayBufferView>(buffer: T): T {
  if (ArrayBuffer.isView(buffer)) {
    if (!isPoolSlice(buffer)) transferred.add(buffer.buffer);
  } else if (types.isAnyArrayBuffer(buffer)) transferred.add(buffer);
  else throw new TypeError(complaint('buffer', 'an ArrayBuffer, a Buffer, a typed array or a DataView', buffer));
  return buffer;
}
