// Objects of which code names only some members, such as `config.limit`. Only those members are copied.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { analyse, isNativeSource, sourceOf } from '../syntax/analyse.ts';
import { NOTHING, WHOLE, type Use } from '../syntax/use.ts';
import { lineageOf } from '../packages/lineage.ts';
import type { Packing } from './walk.ts';
import { writeProperty } from './properties.ts';
import { siteOf } from '../closures/sites.ts';

interface Partial {
  /** A module's getters are read, not copied. An opaque object cannot be copied, but its plain members can. */
  kind: 'object' | 'module' | 'opaque';
  id: number;
  /** The id of the object that takes the members. */
  targetId: number;
  uses: Set<Use>;
  members: Map<string | symbol, PropertyDescriptor>;
  /** For each key, whether it has been called as a method, or assigned to. */
  called: Set<string>;
  assigned: Set<string>;
}

/** Gives `'proxy'` if a proxy stands in the way. */
function findMember(
  value: object,
  key: string,
): { descriptor: PropertyDescriptor; isOwn: boolean } | 'proxy' | undefined {
  for (let holder: object | null = value; holder; holder = Object.getPrototypeOf(holder) as object | null) {
    if (types.isProxy(holder)) return 'proxy';
    const descriptor = Object.getOwnPropertyDescriptor(holder, key);
    if (descriptor) return { descriptor, isOwn: holder === value };
  }
  return undefined;
}

/** What a method reaches of the object that it is called on. */
function receiverUse(method: unknown): Use {
  if (typeof method !== 'function') return NOTHING;
  const source = sourceOf(method);
  const syntax = isNativeSource(source) ? undefined : analyse(source);
  if (!syntax || syntax.usesEval) return WHOLE;
  return syntax.kind === 'arrow' ? NOTHING : (syntax.thisUse ?? NOTHING);
}

const isNodes = (fn: unknown): boolean => typeof fn === 'function' && (siteOf(fn)?.isNodes ?? true);

export class Partials {
  readonly #packing: Packing;
  readonly #open = new Map<number, Partial>();

  constructor(packing: Packing) {
    this.#packing = packing;
  }

  start(id: number, use: Use, kind: Partial['kind'] = 'object', targetId = id): void {
    this.#open.set(id, {
      kind,
      id,
      targetId,
      uses: new Set(),
      members: new Map(),
      called: new Set(),
      assigned: new Set(),
    });
    this.widen(id, use);
  }

  startModule(id: number, use: Use): void {
    this.start(id, use, 'module');
  }

  startOpaque(id: number, targetId: number, use: Use): void {
    this.start(id, use, 'opaque', targetId);
  }

  /** The object has been met again, and more of it may be needed. */
  widen(id: number, use: Use): void {
    const partial = this.#open.get(id);
    if (!partial || use === NOTHING || partial.uses.has(use)) return;
    partial.uses.add(use);
    if (use.whole && partial.kind === 'object') {
      this.#open.delete(id);
      return this.#packing.later(id);
    }
    this.#packing.later(id, () => {
      if (!this.#open.has(id)) return;
      const value = this.#packing.values[id] as object;
      if (use.whole && partial.kind === 'module')
        for (const key of Reflect.ownKeys(value)) this.#takeExport(partial, key, WHOLE);
      for (const [key, member] of use.members) {
        if (partial.kind === 'module') this.#takeExport(partial, key, member);
        else this.#takeMember(partial, key, member);
      }
    });
  }

  /** The members are written last, once it is certain that the whole object is not needed. */
  finish(): void {
    const packing = this.#packing;
    for (const { kind, id, targetId, members, uses } of this.#open.values()) {
      packing.holder = id;
      const value = packing.values[id] as object;
      const inOrder = kind === 'module' && [...uses].some((use) => use.whole);
      for (const key of inOrder ? new Set([...Reflect.ownKeys(value), ...members.keys()]) : members.keys()) {
        if (members.has(key)) writeProperty(packing, targetId, key, members.get(key)!, NOTHING);
      }
      if (kind !== 'opaque' && !Object.isExtensible(value)) packing.step('preventExtensions', id);
    }
  }

  #keep(partial: Partial, key: string | symbol, descriptor: PropertyDescriptor, use: Use): void {
    partial.members.set(key, descriptor);
    for (const accessor of [descriptor.get, descriptor.set]) if (accessor) this.#packing.write(accessor, key);
    if (isObject(descriptor.value) || typeof descriptor.value === 'symbol')
      this.#packing.write(descriptor.value, key, use);
  }

  #takeMember(partial: Partial, key: string, use: Use): void {
    const value = this.#packing.values[partial.id] as object;
    const found = findMember(value, key);
    if (use.called) partial.called.add(key);
    if (use.assigned) partial.assigned.add(key);
    // There is no telling what a method that is put in later, or that a getter gives, does with its object.
    const isUnknownMethod =
      partial.called.has(key) && (partial.assigned.has(key) || (found !== 'proxy' && found?.descriptor.get));
    if (found === 'proxy' || (isUnknownMethod && partial.kind === 'object')) return this.widen(partial.id, WHOLE);

    const { get, set, value: member } = found?.descriptor ?? {};
    if (partial.kind === 'opaque') {
      // Node's getters and methods read live state. Those of a request only parse what has already come.
      const isRequest = lineageOf(Object.getPrototypeOf(value) as object | null).base === 'IncomingMessage';
      if ((isNodes(get) && !isRequest) || (!found?.isOwn && isNodes(member))) return;
      const read = partial.members.get(key) ?? readSafely(value, key);
      if (read) this.#keep(partial, key, read, use);
    } else {
      if (found?.isOwn) this.#keep(partial, key, found.descriptor, use);
      for (const accessor of [get, set]) this.widen(partial.id, receiverUse(accessor));
    }
    if (use.called) this.widen(partial.id, receiverUse(member));
  }

  #takeExport(partial: Partial, key: string | symbol, use: Use): void {
    const module = this.#packing.values[partial.id] as object;
    const read = readSafely(module, key);
    if (!read || !(key in module)) return;
    const isProxy = types.isProxy(module);
    const own = isProxy ? undefined : Object.getOwnPropertyDescriptor(module, key);
    // A getter keeps an exported variable live, but costs a read of its scope, so a function is taken as it is.
    const keepsGetter = own?.get && typeof read.value !== 'function';
    this.#keep(
      partial,
      key,
      keepsGetter ? own : { ...read, enumerable: own?.enumerable ?? typeof key === 'string' },
      use,
    );
    if (typeof key === 'string' && types.isModuleNamespaceObject(module))
      this.#packing.variables.addExport(partial.id, key, read.value);
    if (use.called) this.widen(partial.id, receiverUse(read.value));
  }
}

function readSafely(holder: object, key: string | symbol): PropertyDescriptor | undefined {
  try {
    return { value: Reflect.get(holder, key), writable: true, enumerable: true, configurable: true };
  } catch {
    return undefined;
  }
}
