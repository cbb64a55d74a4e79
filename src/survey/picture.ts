// A picture of a freshly loaded package: its objects, and the scopes of its functions. It is plain data, so it can cross threads.
import { AsyncLocalStorage } from 'node:async_hooks';
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { constructorOf, ownValue, sizeOf } from '../base/objects.ts';
import { isCopyable, lineageOf } from '../packages/lineage.ts';
import { referenceTo } from '../packages/references.ts';
import { kinds } from '../pipe/kinds.ts';
import { bytesOf, isBlank } from '../pipe/state-slots.ts';
import type { Locator, Step } from '../pipe/tape.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';

/** A primitive stands for itself, and anything else for the index of its node, in a list of one. */
export type Pictured = string | number | bigint | boolean | null | undefined | [node: number];

/** What is not in the picture: it lies beyond its bounds, or differs from one load to the next. */
export const UNKNOWN = -1;

/** Ends the mark of a buffer that holds only zeros. */
export const BLANK = 'blank';

/** `'builtin'` is the language's or Node's. An `'opaque'` one is not looked into. */
export type NodeKind = 'object' | 'function' | 'collection' | 'namespace' | 'opaque' | 'builtin';

export interface Node {
  kind: NodeKind;
  /** Equal for things that may be the same. */
  mark: string;
  /** Of a frozen object, whose contents no later step could put right, this stands for those too. */
  frozenMark?: string;
  /** Keys, each followed by its parts. */
  properties?: [key: Pictured, ...parts: Pictured[]][];
  entries?: [key: Pictured, value: Pictured][];
  /** Those whose keys are in the picture. */
  weakEntries?: [key: Pictured, value: Pictured][];
  fields?: [name: string, value: Pictured][];
  /** A bound function's receiver, or a proxy's target. */
  inner?: Pictured;
  /** The scopes around a function, innermost first. */
  scopes?: number[] | undefined;
  /** Some of it differs from one load to the next. */
  isRandom?: boolean;
}

export interface PicturedScope {
  file: string;
  names: string[];
  values: Pictured[];
  /** For each variable that a function assigns to, the nodes of a few functions that name it. */
  namers: Map<string, number[]>;
  /** How many functions it lies around. */
  users: number;
  isRandom?: boolean;
}

export type ModuleName = Pick<Locator, 'from' | 'module'>;

export interface SurveyOrder {
  folder: string;
  /** Those of the package's modules that the caller has loaded, in that order. */
  modules: ModuleName[];
  /** Not for a block that runs in a process, which may be there because its addon crashes in a thread. */
  mayLoadAddons: boolean;
}

export interface Picture {
  /** The modules that must be loaded, in this order, to come to this picture. */
  recipe: ModuleName[];
  /** Where it starts: each module's exports, and what loading added to the globals and the built-ins. */
  roots: { start: ModuleName; steps: Step[]; node: number }[];
  nodes: Node[];
  scopes: PicturedScope[];
  /** All that loading it has run. */
  files: string[];
  /** The files that mention the global object. */
  filesWithGlobals: string[];
}

const MOST_SLOTS = 20_000;
const MOST_MARKED_BYTES = 2 ** 20;
const MARK_SAMPLES = 256;
const FROZEN_DEPTH = 4;

function digest(text: string): string {
  let hash = 0;
  for (let at = 0; at < text.length; at += Math.ceil(text.length / MARK_SAMPLES))
    hash = (Math.imul(hash, 31) + text.charCodeAt(at)) | 0;
  return `${text.length}:${hash}`;
}

const isRequire = (fn: object): boolean => Object.hasOwn(fn, 'cache') && Object.hasOwn(fn, 'extensions');

export function isBuiltin(value: object | symbol): boolean {
  if (typeof value === 'symbol') {
    const name = value.description?.slice('Symbol.'.length) ?? '';
    if (Symbol.keyFor(value) !== undefined || ownValue(Symbol, name) === value) return true;
  }
  const reference = referenceTo(value);
  return reference !== undefined && reference.owner === undefined;
}

export const nameOf = (value: object | symbol): string =>
  typeof value === 'symbol' ? String(value) : typeof value === 'function' ? String(ownValue(value, 'name')) : '';

function markOfBytes(view: ArrayBufferView): string {
  const { byteLength } = view;
  if (byteLength > MOST_MARKED_BYTES) return `bytes ${byteLength}`;
  return `bytes ${byteLength} ${isBlank(view) ? BLANK : digest(bytesOf(view).toString('latin1'))}`;
}

/** A prototype that extends one of Node's classes has none of that class's hidden state. */
function holdsMethods(object: object): boolean {
  const members = Object.values(Object.getOwnPropertyDescriptors(object));
  const methods = members.filter(({ value, get }) => typeof (value ?? get) === 'function');
  return Object.getOwnPropertySymbols(object).length === 0 && methods.length > members.length * 0.75;
}

function describeObject(value: object): [NodeKind, string] {
  if (types.isModuleNamespaceObject(value)) return ['namespace', ''];
  if (Array.isArray(value)) return [value.length > MOST_SLOTS ? 'opaque' : 'object', 'Array'];
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === null) return ['object', 'Object'];
  if (ArrayBuffer.isView(value)) return ['opaque', markOfBytes(value)];
  if (types.isMap(value) || types.isSet(value))
    return [sizeOf(value) > MOST_SLOTS ? 'opaque' : 'collection', types.isMap(value) ? 'Map' : 'Set'];
  const { base } = lineageOf(prototype);
  const constructor = constructorOf(prototype);
  // Two classes may have one name, as those of Node's own undici and of the package do.
  const type = constructor && base !== ownValue(constructor, 'name') ? digest(sourceOf(constructor)) : base;
  if ((Object.hasOwn(value, 'constructor') && constructorOf(value)) || (!isCopyable(base) && holdsMethods(value)))
    return ['object', type];
  if (!isCopyable(base) || value instanceof AsyncLocalStorage || types.isNativeError(value)) return ['opaque', base];
  try {
    const parts = kinds[base]?.parts(value as never)?.filter((part) => !isObject(part));
    return parts ? ['opaque', [base, ...parts].map(String).join()] : ['object', type];
  } catch {
    return ['object', type];
  }
}

/** The kind and the mark of anything that is not built in. */
export function describe(value: object | symbol): [NodeKind, string] {
  if (typeof value === 'symbol') return ['opaque', String(value)];
  if (types.isProxy(value)) return ['opaque', 'Proxy'];
  if (typeof value !== 'function') return describeObject(value);
  if (isRequire(value)) return ['opaque', 'require'];
  const source = sourceOf(value);
  return ['function', isNativeSource(source) ? `native ${nameOf(value)}` : digest(source)];
}

export function frozenMarkOf(value: unknown, depth = 0): string {
  if (!isObject(value)) return String(value);
  if (typeof value === 'function' || types.isProxy(value)) return describe(value)[1];
  if (depth === FROZEN_DEPTH || !Object.isFrozen(value)) return '';
  const marks = Object.keys(value).map((key) => `${key}=${frozenMarkOf(ownValue(value, key), depth + 1)}`);
  return marks.map(digest).join();
}
