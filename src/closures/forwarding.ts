// Compilers and bundlers export through getters: `() => value`, or `() => exports[key]`. Seeing through them spares copying
// every export for the sake of one.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { findMember } from '../base/objects.ts';
import { readSlots } from '../inspect/internals.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { analyse, isNativeSource, sourceOf } from '../syntax/analyse.ts';
import { closureOf } from './closure.ts';

const LONGEST_GETTER = 100;
const MOST_HOPS = 16;

const bindings = new WeakMap<object, unknown[] | undefined>();

/** The values of the names in a getter that does nothing but give `name` or `name[key]`. */
function readGiven(getter: object): unknown[] | undefined {
  if (types.isProxy(getter) || inspectorRefusal()) return undefined;
  if (!bindings.has(getter)) {
    const isBound = isNativeSource(sourceOf(getter));
    bindings.set(getter, isBound ? readSlots(getter, ['[[TargetFunction]]', '[[BoundArgs]]']) : [getter]);
  }
  const [fn, bound] = (bindings.get(getter) ?? []) as [object?, unknown[]?];
  const source = fn && sourceOf(fn);
  const gives = source && source.length <= LONGEST_GETTER ? analyse(source)?.gives : undefined;
  const variables = gives && closureOf(fn!)?.variables;
  if (!variables?.has(gives![0]!)) return undefined;
  // A bound getter takes its key as its one parameter.
  return gives!.map((name) => (variables.has(name) ? variables.get(name)!.value : bound?.[0]));
}

/** The object whose property of the same name this accessor gives, if that is all that it does. */
export function forwardedFrom({ get, set }: PropertyDescriptor, key: string | symbol): object | undefined {
  const given = get && !set && typeof key === 'string' ? readGiven(get) : undefined;
  return given?.[1] === key && isObject(given[0]) ? given[0] : undefined;
}

/** What reading a property gives. Gives `undefined` if that cannot be told without running code. */
export function foresee(holder: object, key: string): { value: unknown } | undefined {
  for (let hops = 0; hops < MOST_HOPS; hops++) {
    const found = findMember(holder, key);
    if (found === 'proxy') return undefined;
    if (!found?.descriptor.get) return { value: found?.descriptor.value };
    const source = forwardedFrom(found.descriptor, key);
    if (source) holder = source;
    else {
      // A getter that someone wrote as a method may give a variable that changes.
      const given =
        analyse(sourceOf(found.descriptor.get))?.kind === 'method' ? undefined : readGiven(found.descriptor.get);
      return given?.length === 1 ? { value: given[0] } : undefined;
    }
  }
  return undefined;
}
