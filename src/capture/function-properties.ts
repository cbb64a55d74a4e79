import { types } from 'node:util';
import { lineageOf } from '../packages/lineage.ts';
import type { Packing } from './walk.ts';
import { writeProperties } from './properties.ts';

/** Writes a function's own properties and its prototype, leaving out what every copy is born with. */
export function writeFunctionProperties(packing: Packing, id: number): void {
  const fn = packing.values[id] as object;
  const signature: Record<string, unknown> = {};
  const keys = Reflect.ownKeys(fn).filter((key) => {
    const { value, writable, enumerable, configurable } = Object.getOwnPropertyDescriptor(fn, key)!;
    if (key === 'arguments' || key === 'caller') return configurable;
    if (key === 'prototype') return writable && !types.isGeneratorFunction(fn);
    if ((key !== 'name' && key !== 'length') || writable !== false || enumerable) return true;
    signature[key] = value;
    return false;
  });
  packing.step('signature', id, 2);
  packing.write(signature['name']);
  packing.write(signature['length']);

  const prototype = Object.getPrototypeOf(fn) as object | null;
  const { base, isBase } = lineageOf(prototype);
  if (!isBase || !base.endsWith('Function')) {
    packing.step('prototype', id, 1);
    packing.write(prototype);
  }
  writeProperties(packing, id, fn, keys);
}
