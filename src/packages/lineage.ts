import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { constructorOf, ownValue } from '../base/objects.ts';
import { readPrivateFields } from '../inspect/internals.ts';
import { inspectorRefusal, mainGlobal } from '../inspect/session.ts';
import { kinds, STANDARD_ERRORS } from '../pipe/kinds.ts';
import { analyse, isNativeSource, sourceOf } from '../syntax/analyse.ts';
import type { ClassSyntax } from '../syntax/classes.ts';
import { indexBuiltins } from './builtins.ts';
import { locatorOf, referenceTo } from './references.ts';
import { siteOf, type Site } from '../closures/sites.ts';

/** What a prototype chain says about the objects that have it. */
export interface Lineage {
  /** The name of the nearest class that is the language's, Node's or an addon's. */
  base: string;
  /** Whether the prototype is that class's own. */
  isBase: boolean;
  /** Where the classes above the base were written. */
  sites: Site[];
  /** The classes that give their instances private members, the most basic first. */
  branded: { type: object; syntax: ClassSyntax }[];
}

/** Built-in classes whose instances hold nothing but their properties. */
const ORDINARY = new Set([
  'Object',
  'Function',
  'Array',
  'EventEmitter',
  'Stats',
  'TracingChannel',
  'Iterator',
  'AssertionError',
  ...STANDARD_ERRORS,
]);

/** Whether instances of this base hold no state that we cannot read. */
export const isCopyable = (base: string): boolean => ORDINARY.has(base) || base in kinds;

/** Spares the parse of a long class whose only `#` is in a string. */
const MAY_DECLARE_PRIVATE = /[\s{};*/]#[\p{ID_Start}$_\\]/u;

const ROOT: Lineage = { base: 'Object', isBase: false, sites: [], branded: [] };
const lineages = new WeakMap<object, Lineage>();

function baseName(prototype: object, type: object | undefined): string {
  const tag = ownValue(prototype, Symbol.toStringTag);
  if (typeof tag === 'string' && (!type || tag.includes('.'))) return tag;
  return String((type && ownValue(type, 'name')) || 'Object');
}

function describe(prototype: object, parent: Lineage): Lineage {
  const type = constructorOf(prototype);
  const asBase = (name = baseName(prototype, type)): Lineage => ({ ...ROOT, base: name, isBase: true });
  if (!type) {
    const { get } = Object.getOwnPropertyDescriptor(prototype, 'constructor') ?? {};
    // Node's coded errors hide their class behind a getter.
    if (get && siteOf(get)?.isNodes) return asBase('NodeError');
    const next = ownValue(prototype, 'next');
    const isIterator = typeof next === 'function' && Object.hasOwn(prototype, Symbol.toStringTag);
    if (isIterator && (isNativeSource(sourceOf(next)) || siteOf(next)?.isNodes)) return asBase();
    return { ...parent, isBase: false };
  }

  const source = sourceOf(type);
  const name = baseName(prototype, type);
  if (isNativeSource(source) || ((name in kinds || name === 'Buffer') && Reflect.get(mainGlobal(), name) === type))
    return asBase();
  const known = referenceTo(type);
  if (known && locatorOf(known).from === 'own') return { ...parent, isBase: false };
  const site = siteOf(type);
  if (site?.isNodes) return asBase();
  if (inspectorRefusal() && (indexBuiltins(), referenceTo(type))) return asBase();

  const syntax = source.startsWith('class') && MAY_DECLARE_PRIVATE.test(source) ? analyse(source)?.class : undefined;
  return {
    base: parent.base,
    isBase: false,
    sites: site ? [...parent.sites, site] : parent.sites,
    branded: syntax?.branded ? [...parent.branded, { type, syntax }] : parent.branded,
  };
}

export function lineageOf(prototype: object | null): Lineage {
  const unknown: object[] = [];
  let lineage: Lineage | undefined;
  for (
    let link = prototype;
    isObject(link) && !types.isProxy(link);
    link = Object.getPrototypeOf(link) as object | null
  ) {
    if ((lineage = lineages.get(link))) break;
    unknown.push(link);
  }
  lineage ??= ROOT;
  for (const link of unknown.reverse()) lineages.set(link, (lineage = describe(link, lineage)));
  return lineage;
}

/** The private fields of an instance, or the static ones of a class, each with the class that declares it. */
export function privateFieldsOf(value: object): { name: string; value: unknown; type: object }[] {
  const source = typeof value === 'function' ? sourceOf(value) : '';
  const isClass = source.startsWith('class') && /\bstatic\s*#/.test(source);
  const declared = isClass
    ? (analyse(source)?.class?.staticPrivateFields ?? []).map((name) => ({ name, type: value }))
    : lineageOf(Object.getPrototypeOf(value) as object | null).branded.flatMap(({ type, syntax }) =>
        syntax.privateFields.map((name) => ({ name, type })),
      );
  return (declared.length > 0 ? readPrivateFields(value) : []).flatMap(([name, field]) => {
    const index = declared.findIndex((each) => each.name === name);
    return index < 0 ? [] : { ...declared.splice(index, 1)[0]!, value: field };
  });
}
