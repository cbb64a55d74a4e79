// Objects of which code names only some members, such as `config.limit`. Only those members are copied.
// Such an instance goes without its class, if nothing else needs that: a service's other methods may lead to the whole application.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { chainOf, findMember, type OwnKey } from '../base/objects.ts';
import { foresee, forwardedFrom } from '../closures/forwarding.ts';
import { siteOf } from '../closures/sites.ts';
import { lineageOf } from '../packages/lineage.ts';
import { attributesOf } from '../pipe/tape.ts';
import { receiverUse } from '../syntax/analyse.ts';
import { NOTHING, useOfMember, WHOLE, type Use } from '../syntax/use.ts';
import { setPrototype, writeProperty } from './properties.ts';
import type { Writer } from './writer.ts';

/** A module's getters are read, not copied. An opaque object cannot be copied, but its plain members can. */
type Kind = 'object' | 'module' | 'opaque';

interface Partial {
  kind: Kind;
  id: number;
  /** The id of the object that takes the members. */
  targetId: number;
  uses: Set<Use>;
  /** `source`: the member is a getter that gives the same member of that object. */
  members: Map<OwnKey, PropertyDescriptor & { source?: object | undefined }>;
  /** The keys that were looked for, and whether each has been called as a method, or assigned to. */
  named: Map<OwnKey, { called: boolean; assigned: boolean; wasRead: boolean }>;
  wasExtensible: boolean;
  /** Set while its class is left out: the members that it inherits, and that its copy has as its own instead. */
  borrowed: Set<OwnKey> | undefined;
}

const isNodes = (fn: unknown): boolean => typeof fn === 'function' && (siteOf(fn)?.isNodes ?? true);

/** Its prototypes, but for that of all objects. */
const classesOf = (value: object): object[] => [...chainOf(value)].slice(1, -1);

function readSafely(holder: object, key: OwnKey): PropertyDescriptor | undefined {
  try {
    return { value: Reflect.get(holder, key), writable: true, enumerable: true, configurable: true };
  } catch {
    return undefined;
  }
}

/** All that went into the choice of its members, and their values. */
function factsOf({ kind, named, uses }: Partial, value: object): unknown[] {
  const facts: unknown[] = types.isProxy(value) ? [] : [Object.getPrototypeOf(value), Object.isExtensible(value)];
  if (kind === 'module' && [...uses].some((use) => use.whole)) facts.push(...Reflect.ownKeys(value));
  for (const [key, { called, wasRead }] of named) {
    // A namespace throws for an export that is not initialised yet.
    const found = types.isModuleNamespaceObject(value) ? undefined : findMember(value, key);
    if (typeof found === 'object') {
      const { descriptor, isOwn } = found;
      facts.push(isOwn, attributesOf(descriptor), descriptor.value, descriptor.get, descriptor.set);
      if (called && descriptor.get && !wasRead) facts.push(foresee(value, key as string)?.value);
    }
    facts.push(wasRead ? readSafely(value, key)?.value : typeof found);
  }
  return facts;
}

export class Partials {
  readonly #writer: Writer;
  readonly #open = new Map<number, Partial>();
  /** Those that the other side keeps, for as long as this call needs no more of them than it has. */
  readonly #inherited = new Map<number, Partial>();
  readonly #classless: Partial[] = [];

  constructor(writer: Writer) {
    this.#writer = writer;
  }

  get hasClassless(): boolean {
    return this.#classless.length > 0;
  }

  has(id: number): boolean {
    return this.#open.has(id);
  }

  inherit(id: number, kept: Partials, keptId: number): void {
    this.#inherited.set(id, kept.#open.get(keptId)!);
  }

  start(id: number, use: Use, kind: Kind = 'object', targetId = id, isClassless = false): void {
    const value = this.#writer.values[id] as object;
    const wasExtensible = types.isProxy(value) || Object.isExtensible(value);
    const borrowed = isClassless ? new Set<OwnKey>() : undefined;
    const [uses, members, named] = [new Set<Use>(), new Map(), new Map()];
    this.#open.set(id, { kind, id, targetId, uses, members, named, wasExtensible, borrowed });
    if (isClassless) this.#classless.push(this.#open.get(id)!);
    this.widen(id, use);
  }

  /** The object has been met again, and more of it may be needed. */
  widen(id: number, use: Use): void {
    if (use === NOTHING) return;
    const inherited = this.#inherited.get(id);
    if (inherited && !inherited.uses.has(use) && !this.#reopen(id)) return this.#writer.clash(inherited.id);
    const partial = this.#open.get(id);
    if (!partial || partial.uses.has(use)) return;
    partial.uses.add(use);
    if (use.whole && partial.kind === 'object') {
      this.#open.delete(id);
      this.#giveClass(partial);
      return this.#writer.later(id);
    }
    this.#writer.later(id, () => {
      if (!this.#open.has(id)) return;
      const value = this.#writer.values[id] as object;
      if (use.whole && partial.kind === 'module')
        for (const key of Reflect.ownKeys(value)) this.#takeExport(partial, key, WHOLE);
      for (const [key, member] of use.members) {
        if (partial.kind === 'module') this.#takeExport(partial, key, member);
        else this.#takeMember(partial, key, member);
      }
    });
  }

  /** Code that has a class can change it, and must find its instances changed. Returns whether there was any to give. */
  giveClassesThatCrossed(): boolean {
    const writer = this.#writer;
    const { kept } = writer.options;
    const hasCrossed = (link: object): boolean => writer.ids.has(link) || kept?.ids.has(link) === true;
    const lacksClass = ({ borrowed }: Partial, value: unknown): boolean =>
      borrowed !== undefined && classesOf(value as object).some(hasCrossed);
    const own = this.#classless.filter((partial) => lacksClass(partial, writer.values[partial.id]));
    for (const partial of own) this.#giveClass(partial);
    const fromKept = (kept ? kept.partials.#classless : []).filter((partial) => {
      const id = writer.ids.get(kept!.values[partial.id]);
      const isAsKept = id === undefined || this.#inherited.has(id);
      return isAsKept && writer.clashedWith === undefined && lacksClass(partial, kept!.values[partial.id]);
    });
    for (const { id } of fromKept) {
      writer.write(kept!.values[id], kept!.trail.keyFor(id), NOTHING);
      if (!this.#reopen(writer.ids.get(kept!.values[id])!)) writer.clash(id);
    }
    return own.length + fromKept.length > 0;
  }

  /** The members are written last, once it is certain that the whole object is not needed. */
  finish(): void {
    const writer = this.#writer;
    for (const partial of this.#open.values()) {
      const { kind, id, targetId, members, uses } = partial;
      writer.holder = id;
      const value = writer.values[id] as object;
      const inOrder = kind === 'module' && [...uses].some((use) => use.whole);
      for (const key of inOrder ? new Set([...Reflect.ownKeys(value), ...members.keys()]) : members.keys()) {
        const member = members.get(key);
        if (member?.source) {
          writer.step('forward', targetId, 3);
          for (const part of [key, attributesOf(member), member.source]) writer.write(part, key, NOTHING);
        } else if (member) writeProperty(writer, targetId, key, member, NOTHING);
      }
      if (kind !== 'opaque' && !Object.isExtensible(value)) writer.step('preventExtensions', id);
      const prototype: unknown = writer.recorder && kind === 'object' && Object.getPrototypeOf(value);
      writer.recorder?.watch(
        id,
        () => factsOf(partial, value),
        (later, laterId) =>
          kind === 'object' &&
          Object.getPrototypeOf(value) === prototype &&
          Object.isExtensible(value) &&
          later.partials.#reopen(laterId),
      );
    }
  }

  /** Empties the kept copy, and takes all its members again. Returns false if it cannot be emptied. */
  #reopen(id: number): boolean {
    const kept = this.#inherited.get(id);
    if (!kept) return true;
    if (kept.kind !== 'object' || !kept.wasExtensible || ![...kept.members.values()].every((each) => each.configurable))
      return false;
    this.#inherited.delete(id);
    this.#writer.later(id, () => this.#writer.step('empty', id));
    this.start(id, NOTHING, 'object', id, kept.borrowed !== undefined);
    for (const use of kept.uses) this.widen(id, use);
    return true;
  }

  #giveClass(partial: Partial): void {
    if (!partial.borrowed) return;
    for (const key of partial.borrowed) partial.members.delete(key);
    partial.borrowed = undefined;
    setPrototype(this.#writer, partial.id, Object.getPrototypeOf(this.#writer.values[partial.id]) as object);
  }

  /** Takes what the class has under this key. Once it is assigned to or deleted, it matters whose member it is. */
  #borrow(partial: Partial, key: string, use: Use, isOwn: boolean): void {
    const home = classesOf(this.#writer.values[partial.id] as object).find((link) => Object.hasOwn(link, key));
    if (home && use.assigned) return this.#giveClass(partial);
    if (!home || isOwn) return;
    partial.borrowed!.add(key);
    this.#keep(partial, key, { ...Object.getOwnPropertyDescriptor(home, key), configurable: true }, use);
  }

  #name({ named }: Partial, key: OwnKey, use: Use, wasRead = false): { called: boolean; assigned: boolean } {
    const mention = named.get(key) ?? { called: false, assigned: false, wasRead };
    mention.called ||= use.called;
    mention.assigned ||= use.assigned;
    mention.wasRead ||= wasRead;
    named.set(key, mention);
    return mention;
  }

  #keep(partial: Partial, key: OwnKey, descriptor: PropertyDescriptor, use: Use): void {
    const writer = this.#writer;
    const source = descriptor.get && forwardedFrom(descriptor, key);
    partial.members.set(key, source ? { ...descriptor, source } : descriptor);
    if (source) return writer.write(source, key, useOfMember(key as string, use));
    for (const accessor of [descriptor.get, descriptor.set]) if (accessor) writer.write(accessor, key);
    if (isObject(descriptor.value) || typeof descriptor.value === 'symbol') writer.write(descriptor.value, key, use);
  }

  #takeMember(partial: Partial, key: string, use: Use): void {
    const value = this.#writer.values[partial.id] as object;
    const found = findMember(value, key);
    const { called, assigned } = this.#name(partial, key, use);
    if (found === 'proxy') return this.widen(partial.id, WHOLE);
    const { get, set, value: member } = found?.descriptor ?? {};
    const method = called && get ? foresee(value, key) : { value: member };
    // There is no telling what a method that is put in later, or that a getter computes, does with its object.
    if (called && (assigned || !method || !found) && partial.kind === 'object') return this.widen(partial.id, WHOLE);

    if (partial.kind === 'opaque') {
      // Node's getters and methods read live state. Those of a request only parse what has already come.
      const isRequest = lineageOf(Object.getPrototypeOf(value) as object | null).base === 'IncomingMessage';
      if ((isNodes(get) && !isRequest) || (!found?.isOwn && isNodes(member))) return;
      this.#name(partial, key, use, true);
      const read = partial.members.get(key) ?? readSafely(value, key);
      if (read) this.#keep(partial, key, read, use);
    } else {
      if (found?.isOwn) this.#keep(partial, key, found.descriptor, use);
      if (found && partial.borrowed) this.#borrow(partial, key, use, found.isOwn);
      if (!partial.members.get(key)?.source)
        for (const accessor of [get, set]) this.widen(partial.id, receiverUse(accessor));
    }
    if (use.called) this.widen(partial.id, receiverUse(method?.value));
  }

  #takeExport(partial: Partial, key: OwnKey, use: Use): void {
    const module = this.#writer.values[partial.id] as object;
    this.#name(partial, key, use, true);
    const read = readSafely(module, key);
    if (!read || !(key in module)) return;
    const own = types.isProxy(module) ? undefined : Object.getOwnPropertyDescriptor(module, key);
    // A getter keeps an exported variable live, but costs a read of its scope, so a function is taken as it is.
    const keepsGetter = own?.get && typeof read.value !== 'function';
    this.#keep(
      partial,
      key,
      keepsGetter ? own : { ...read, enumerable: own?.enumerable ?? typeof key === 'string' },
      use,
    );
    if (typeof key === 'string' && types.isModuleNamespaceObject(module))
      this.#writer.variables.cells.add({ id: partial.id, namespace: module, name: key, value: read.value });
    if (use.called) this.widen(partial.id, receiverUse(read.value));
  }
}
