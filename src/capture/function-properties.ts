import { types } from 'node:util';
import { isStackView, ownValue } from '../base/objects.ts';
import { lineageOf } from '../packages/lineage.ts';
import type { Writer } from './writer.ts';
import { writeProperties } from './properties.ts';

/** Writes a function's own properties and its prototype, leaving out what every copy is born with. */
export function writeFunctionProperties(writer: Writer, id: number): void {
  const fn = writer.values[id] as object;
  writer.recorder?.contents(id, writeFunctionProperties);
  const signature: Record<string, unknown> = {};
  const keys = Reflect.ownKeys(fn).filter((key) => {
    if (isStackView(fn, key)) return false;
    const { value, writable, enumerable } = Object.getOwnPropertyDescriptor(fn, key)!;
    if (key === 'prototype') return writable && !types.isGeneratorFunction(fn);
    if ((key !== 'name' && key !== 'length') || writable !== false || enumerable) return true;
    signature[key] = value;
    return false;
  });
  writer.step('signature', id, 2);
  writer.write(signature['name']);
  writer.write(signature['length']);

  const prototype = Object.getPrototypeOf(fn) as object | null;
  const { base, isBase } = lineageOf(prototype);
  if (!isBase || !base.endsWith('Function')) {
    writer.step('prototype', id, 1);
    writer.write(prototype);
  }
  writeProperties(writer, id, fn, keys);
  // Any function may be a constructor.
  if (keys.includes('prototype')) writer.anchor(ownValue(fn, 'prototype'));
}
