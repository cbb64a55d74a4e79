// The keys of a class's computed fields. They were worked out when the class was, and V8 shows them nowhere.
import { isObject } from '../base/checks.ts';
import { ARGUMENTS, constructUpToFields } from '../inspect/frames.ts';
import { findScope, lookUp } from '../inspect/internals.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import type { ClassSyntax } from '../syntax/classes.ts';
import { withoutBase } from './cells.ts';
import { snapshotOf } from './moment.ts';

const found = new WeakMap<object, unknown[]>();

const isKey = (key: unknown): boolean => key !== undefined && !isObject(key);

function readByName(type: object, [name, ...keys]: string[]): unknown {
  const scopes = snapshotOf(type)?.scopes ?? [];
  const start: unknown = findScope(scopes, name!) < 0 ? Reflect.get(globalThis, name!) : lookUp(scopes, name!);
  return keys.reduce((value, key) => (isObject(value) ? Reflect.get(value, key) : undefined), start);
}

/** An object lists its strings before its symbols, so this works only where the unknown keys are all of one type. */
function readFromInstance(type: object, { plainFieldKeys, constructorActs }: ClassSyntax, known: unknown[]): unknown[] {
  if (!plainFieldKeys || inspectorRefusal()) return [];
  const construct = (): object => new (type as new (...args: unknown[]) => object)(...ARGUMENTS);
  try {
    const made = withoutBase(type, () => (constructorActs ? constructUpToFields(type, construct) : construct()));
    const keys = Reflect.ownKeys(made ?? {}).filter((key) => ![...plainFieldKeys, ...known].includes(key));
    const isOrdered = keys.every((key) => typeof key === typeof keys[0] && !/^\d+$/.test(String(key)));
    return isOrdered && keys.length === known.filter((key) => !isKey(key)).length ? keys : [];
  } catch {
    return [];
  }
}

/** Gives `undefined` if any cannot be told. */
export function fieldKeysOf(type: object, syntax: ClassSyntax): unknown[] | undefined {
  let keys = found.get(type) ?? syntax.fieldKeys.map((path) => path && readByName(type, path));
  if (!keys.every(isKey)) {
    const others = readFromInstance(type, syntax, keys);
    found.set(type, (keys = keys.map((key) => (isKey(key) ? key : others.shift()))));
  }
  return keys.every(isKey) ? keys : undefined;
}
