// One step of the way to a value that each side loads for itself.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { forEachEntry } from '../pipe/state-slots.ts';
import type { Step } from '../pipe/tape.ts';
import { lookUp, readClosure, readInner, readPrivateFields, type ScopeSnapshot } from './internals.ts';

const readScopes = (fn: object): ScopeSnapshot[] => readClosure(fn)?.scopes ?? [];

export function takeStep(
  value: unknown,
  step: Step,
  scopesOf = readScopes,
  resolve?: (locator: string) => unknown,
): unknown {
  if (value === undefined || value === null) return undefined;
  if (step === null) return Object.getPrototypeOf(value);
  if (typeof step === 'string') return (value as Record<string, unknown>)[step];
  if (!isObject(value)) return undefined;
  if ('variable' in step)
    return typeof value === 'function' ? lookUp(scopesOf(value).slice(step.depth), step.variable) : undefined;
  if ('inner' in step) return readInner(value);
  if ('field' in step) return readPrivateFields(value)[step.field]?.[1];
  if ('item' in step) return types.isMap(value) ? Map.prototype.get.call(value, step.item) : undefined;
  if ('weakMap' in step) {
    const map = resolve?.(step.weakMap);
    return types.isWeakMap(map) ? WeakMap.prototype.get.call(map, value) : undefined;
  }
  if ('entry' in step) {
    const entries: unknown[] = [];
    if (types.isMap(value) || types.isSet(value)) forEachEntry(value, (each, key) => entries.push(key, each));
    return entries[step.entry];
  }
  const key = step.name ?? Object.getOwnPropertySymbols(value).find(({ description }) => description === step.symbol);
  return key === undefined || step.part === 'key' ? key : Object.getOwnPropertyDescriptor(value, key)?.[step.part];
}
