// What V8 knows about a value and the language does not tell.
import type { Debugger, Runtime } from 'node:inspector';
import { types } from 'node:util';
import { countRead, idOf, post, releaseObjects, valuesOf } from './session.ts';

export interface ScopeSnapshot {
  /** `Module`, `Block`, `Closure (outer)` and so on. */
  description: string;
  object: Record<string, unknown>;
}

export interface ClosureSnapshot {
  location: Debugger.Location;
  /** Innermost first, without the global object. */
  scopes: ScopeSnapshot[];
}

interface Properties {
  internalProperties?: Runtime.InternalPropertyDescriptor[];
  privateProperties?: { name: string; value?: Runtime.RemoteObject }[];
}

const MOST_HELD_READS = 32;
let reads = 0;

function propertiesOf(value: object): Properties {
  return post('Runtime.getProperties', { objectId: idOf(value), ownProperties: true, nonIndexedPropertiesOnly: true });
}

function slot({ internalProperties }: Properties, name: string): Runtime.RemoteObject | undefined {
  return internalProperties?.find((property) => property.name === name)?.value;
}

/** Gives `undefined` for a native or bound function. */
export function readClosure(fn: object): ClosureSnapshot | undefined {
  // Each read copies every scope around the function, which in a bundle is thousands of variables.
  if (++reads % MOST_HELD_READS === 0) releaseObjects();
  countRead();
  const properties = propertiesOf(fn);
  const location = slot(properties, '[[FunctionLocation]]');
  const list = slot(properties, '[[Scopes]]');
  if (!location || !list) return undefined;
  const scopes = Array.from(valuesOf([list])[0] as ArrayLike<ScopeSnapshot>);
  if (scopes.at(-1)?.description === 'Global') scopes.pop();
  return { location: location.value as Debugger.Location, scopes };
}

/** The index of the scope that holds `name`, or -1. */
export function findScope(scopes: ScopeSnapshot[], name: string): number {
  return scopes.findIndex(({ object }) => name in object);
}

/** What a variable holds before its declaration has run. */
export const UNINITIALISED = Symbol('uninitialised');

export function readVariable({ object }: ScopeSnapshot, name: string): unknown {
  try {
    return object[name];
  } catch {
    return UNINITIALISED;
  }
}

/** The value of the nearest variable of this name. */
export function lookUp(scopes: ScopeSnapshot[], name: string): unknown {
  const scope = scopes[findScope(scopes, name)];
  return scope && readVariable(scope, name);
}

/** The values of internal slots such as `[[Target]]`, or `undefined` if the first is missing. */
export function readSlots(value: object, names: string[]): unknown[] | undefined {
  const properties = propertiesOf(value);
  const slots = names.map((name) => slot(properties, name));
  return slots[0] && valuesOf(slots.map((remote) => remote ?? { type: 'undefined' }));
}

/** A proxy's target, or a bound function's receiver. */
export function readInner(value: object): unknown {
  return readSlots(value, [types.isProxy(value) ? '[[Target]]' : '[[BoundThis]]'])?.[0];
}

/** Private fields, those of base classes first. A name comes once for each class that declares it. */
export function readPrivateFields(value: object): [name: string, value: unknown][] {
  const fields = propertiesOf(value).privateProperties?.filter((field) => field.value) ?? [];
  const values = valuesOf(fields.map((field) => field.value!));
  return fields.map(({ name }, index) => [name, values[index]]);
}

export function readWeakKeys(collection: object): unknown[] {
  const [entries = []] = (readSlots(collection, ['[[Entries]]']) ?? []) as { key?: unknown; value: unknown }[][];
  return Array.from(entries, (entry) => ('key' in entry ? entry.key : entry.value));
}
