// The shell of each kind of object. Its properties follow in properties.ts.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { now } from '../base/time.ts';
import { countdownOf, Deadline } from '../deadline/deadline.ts';
import { readPrivateFields, readSlots } from '../inspect/internals.ts';
import { loadedFiles } from '../inspect/modules.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { kinds, STANDARD_ERRORS } from '../pipe/kinds.ts';
import { Op } from '../pipe/tape.ts';
import { sourceOf } from '../syntax/analyse.ts';
import type { Use } from '../syntax/use.ts';
import { indexBuiltins } from '../packages/builtins.ts';
import { constructorOf, lineageOf, type Lineage } from '../packages/lineage.ts';
import { packageOf } from '../packages/packages.ts';
import { RESTART, type Packing } from './walk.ts';
import { writeLeaf } from './properties.ts';
import { expectMembers, loadedPackage, studyPackage } from './reference-writer.ts';
import { isModuleLike, locatorOf, ownValue, referenceTo } from '../packages/references.ts';
import { MAKE_IT_INSIDE, refuse } from './refuse.ts';
import type { Key } from './trail.ts';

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
/** What a thread's port can carry by itself. */
const CLONED_BY_NODE = new Set(['Blob', 'WebAssembly.Module', 'CryptoKey', 'X509Certificate', 'BlockList']);

const DESCRIPTIONS: Record<string, [what: string, advice?: string] | undefined> = {
  Socket: ['a socket', 'Open it inside the block, or wrap it with remote() and await its methods.'],
  Promise: ['a pending promise', 'Await it first, and let the block use its value.'],
  Generator: ['a generator object', 'Call the generator function inside the block, or spread it into an array first.'],
  AbortSignal: ['an AbortSignal', 'Pass it as the signal option, and use Deadline.current.signal inside the block.'],
};

export function writeSymbol(packing: Packing, symbol: symbol, key: Key): void {
  const { description } = symbol;
  if (Symbol.keyFor(symbol) !== undefined) return void packing.make(symbol, key, 'registeredSymbol', [description]);
  const wellKnown = description?.startsWith('Symbol.') && description.slice('Symbol.'.length);
  if (wellKnown && Reflect.get(Symbol, wellKnown) === symbol)
    return void packing.make(symbol, key, 'wellKnownSymbol', [wellKnown]);
  // A symbol does not tell who made it. In a result, it can only be one of the packages that the block was given.
  if (packing.options.purpose !== 'call' && !inspectorRefusal()) {
    for (const owner of Array.from(loadedFiles, packageOf)) if (owner) studyPackage(packing, owner);
  }
  packing.make(symbol, key, 'symbol', [description]);
  packing.anchor(symbol);
}

export function writeObject(packing: Packing, value: object, key: Key, use: Use): void {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Array.prototype && Array.isArray(value)) {
    packing.tape.push(Op.Array);
    return packing.later(packing.begin(value, key));
  }
  if (Object.hasOwn(value, 'constructor') && writeClassPrototype(packing, value, key)) return;
  if (prototype === Object.prototype && use.whole && !Object.hasOwn(value, '__esModule')) {
    if (writeLeaf(packing, value, key)) return;
    packing.tape.push(Op.Object);
    return packing.later(packing.begin(value, key));
  }
  if (isModuleLike(value)) return writeModule(packing, value, key, use);
  if (prototype === Deadline.prototype) {
    const { remainingMs, allowedMs } = countdownOf(value as Deadline);
    return void packing.make(value, key, 'deadline', [now() + remainingMs, allowedMs]);
  }

  const lineage = lineageOf(prototype);
  for (const site of lineage.sites) {
    const owner = loadedPackage(packing, site);
    if (owner) studyPackage(packing, owner, site);
  }
  writeInstance(packing, value, key, use, prototype, lineage);
}

/** A class's prototype comes into being with the class. */
function writeClassPrototype(packing: Packing, prototype: object, key: Key): boolean {
  const type = constructorOf(prototype);
  if (!type) return false;
  if (lineageOf(prototype).isBase && indexBuiltins()) throw RESTART;
  if (!lineageOf(prototype).isBase && !sourceOf(type).startsWith('class')) return false;
  packing.make(prototype, key, 'prototypeOf', [type]);
  packing.anchor(prototype);
  return true;
}

function writeModule(packing: Packing, namespace: object, key: Key, use: Use): void {
  const main =
    types.isModuleNamespaceObject(namespace) && 'default' in namespace ? Reflect.get(namespace, 'default') : undefined;
  const reference = isObject(main) ? referenceTo(main) : undefined;
  const locator = reference && locatorOf(reference);
  if (locator?.from === 'builtin' && locator.steps.length === 0 && Object.keys(namespace).length > 1) {
    packing.usesEnvironment = true;
    return void packing.make(namespace, key, 'builtinNamespace', [locator.module]);
  }
  const id = packing.begin(namespace, key);
  if (Object.getPrototypeOf(namespace) === null) packing.tape.push(Op.Instance, null);
  else packing.tape.push(Op.Object);
  packing.partials.startModule(id, use);
}

/** A URL's own `searchParams` must stay tied to it. Which those are shows only once everything has been seen. */
function writeSearchParams(packing: Packing, params: object, key: Key): boolean {
  const { urlsOfParams } = packing.lessons;
  const url = urlsOfParams?.get(params);
  if (url) packing.make(params, key, 'searchParamsOf', [url]);
  else if (!urlsOfParams) {
    packing.atEnd = () => {
      const urls = packing.values.filter(
        (value): value is URL => isObject(value) && !types.isProxy(value) && value instanceof URL,
      );
      const tied = urls.filter(({ searchParams }) => packing.ids.has(searchParams));
      if (tied.length === 0) return;
      packing.lessons.urlsOfParams = new Map(tied.map((each) => [each.searchParams, each]));
      throw RESTART;
    };
  }
  return url !== undefined;
}

function partsOf(value: object, base: string): unknown[] | undefined | null {
  try {
    return kinds[base]?.parts(value as never);
  } catch {
    return undefined;
  }
}

/** Writes the shell of an object with internal state. Gives `undefined` if it has none that we know. */
function writeExoticShell(
  packing: Packing,
  value: object,
  key: Key,
  base: string,
  parts: unknown[] | undefined,
): number | undefined {
  if (Array.isArray(value)) {
    packing.tape.push(Op.Array);
    return packing.begin(value, key);
  }
  if (ArrayBuffer.isView(value)) return packing.buffers.writeView(value, key);
  if (parts) return packing.make(value, key, 'kind', [base, ...parts]);
  if (types.isNativeError(value))
    return packing.make(value, key, 'error', [STANDARD_ERRORS.has(base) ? base : 'Error']);
  return undefined;
}

/** Node's errors have classes that it does not export. The nearest one that it does export takes their place. */
function nearestLoadable(prototype: object | null, { isBase }: Lineage): object | null {
  if (!isBase) return prototype;
  if (indexBuiltins()) throw RESTART;
  while (prototype && !referenceTo(prototype)) prototype = Object.getPrototypeOf(prototype) as object | null;
  return prototype;
}

function writeInstance(
  packing: Packing,
  value: object,
  key: Key,
  use: Use,
  prototype: object | null,
  lineage: Lineage,
): void {
  const { base, isBase } = lineage;
  if (types.isAnyArrayBuffer(value)) return packing.buffers.writeBuffer(value, key);
  if (lineage.branded.length > 0 && inspectorRefusal()) {
    return refuse(packing, value, key, 'an object with private fields, which need the inspector to be read');
  }
  const fields = lineage.branded.length > 0 ? readPrivateFields(value) : [];
  // An object may have been given a class's prototype without ever passing through its constructor.
  const branded = lineage.branded.filter(({ syntax }) =>
    syntax.privateFields.every((name) => fields.some(([found]) => found === name)),
  );

  if (base === 'URLSearchParams' && writeSearchParams(packing, value, key)) return;
  const parts = partsOf(value, base);
  if (parts === null)
    return refuse(packing, value, key, `an ${base} whose options cannot be recovered`, 'Make it inside the block.');
  let id = writeExoticShell(packing, value, key, base, parts);
  const isOrdinary = id === undefined;
  if (id !== undefined) {
    const isError = types.isNativeError(value) && base !== 'DOMException';
    if (!isBase || (isError && !STANDARD_ERRORS.has(base)))
      setPrototype(packing, id, nearestLoadable(prototype, lineage));
    if (base === 'WeakMap' || base === 'WeakSet') {
      packing.followWeak(value);
      packing.anchor(value);
    }
  } else if (!(ORDINARY.has(base) || base in kinds) || (prototype === null && types.isExternal(value))) {
    return writeNative(packing, value, key, use, base);
  } else if (branded[0] && !branded[0].syntax.derived) {
    id = packing.make(value, key, 'branded', [branded[0].type, prototype]);
    packing.anchor(prototype);
  } else if (isBase && base === 'Object') {
    id = packing.begin(value, key);
    packing.tape.push(Op.Object);
  } else {
    id = packing.begin(value, key);
    packing.tape.push(Op.Instance);
    packing.within(id, () => packing.write(prototype));
    packing.anchor(prototype);
  }

  if (!isBase) expectMembers(packing, prototype);
  if (branded.length > 0) writePrivateMembers(packing, id, branded, fields);
  if (isOrdinary && !use.whole) packing.partials.start(id, use);
  else if (!kinds[base]?.isShared) packing.later(id);
}

export function setPrototype(packing: Packing, id: number, prototype: object | null): void {
  packing.later(id, () => {
    packing.step('prototype', id, 1);
    packing.write(prototype);
    packing.anchor(prototype);
  });
}

function writePrivateMembers(
  packing: Packing,
  id: number,
  classes: Lineage['branded'],
  fields: [string, unknown][],
): void {
  packing.later(id, () => {
    for (const { type, syntax } of classes) {
      const own = syntax.privateFields.map(
        (name) =>
          fields.splice(
            fields.findIndex(([found]) => found === name),
            1,
          )[0]!,
      );
      if (syntax.derived) {
        packing.step('brand', id, 1);
        packing.write(type);
      }
      writePrivateFields(packing, id, type, own);
    }
  });
}

export function writePrivateFields(packing: Packing, id: number, type: object, fields: [string, unknown][]): void {
  if (fields.length === 0) return;
  packing.step('privateFields', id, 1 + 2 * fields.length);
  packing.write(type);
  for (const [name, value] of fields) {
    packing.write(name);
    packing.write(value, name);
  }
}

function writeNative(packing: Packing, value: object, key: Key, use: Use, base: string): void {
  const { purpose, sharesMemory } = packing.options;
  if (sharesMemory && (CLONED_BY_NODE.has(base) || isSharedMemory(value, base))) {
    packing.begin(value, key);
    return void packing.tape.push(Op.Raw, value);
  }
  if (types.isPromise(value) && purpose === 'call' && !inspectorRefusal()) {
    const [state, outcome] = readSlots(value, ['[[PromiseState]]', '[[PromiseResult]]'])!;
    if (state !== 'pending') return void packing.make(value, key, 'promise', [state === 'fulfilled', outcome]);
  }
  // It may be one of Node's own, such as `http.globalAgent`.
  if (indexBuiltins()) throw RESTART;
  const name = String(ownValue(constructorOf(Object.getPrototypeOf(value) ?? {}) ?? {}, 'name') || base);
  const [what, advice = MAKE_IT_INSIDE] = DESCRIPTIONS[base] ?? [
    `${/^[AEIOU]/.test(name) ? 'an' : 'a'} ${name}, whose state is Node's or an addon's`,
  ];
  refuse(packing, value, key, purpose !== 'call' && base === 'Promise' ? 'a promise' : what, advice, use);
}

function isSharedMemory(value: object, base: string): boolean {
  return base === 'WebAssembly.Memory' && types.isSharedArrayBuffer((value as { buffer: unknown }).buffer);
}
