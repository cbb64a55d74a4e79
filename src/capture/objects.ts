// The shell of each kind of object. Its properties follow in properties.ts.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { chainOf, constructorOf, isModuleLike, ownValue } from '../base/objects.ts';
import { now } from '../base/time.ts';
import { countdownOf, Deadline } from '../deadline/deadline.ts';
import { readPrivateFields, readSlots } from '../inspect/internals.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { isDevelopmentLoader } from '../packages/bundlers.ts';
import { isCopyable, lineageOf, type Lineage } from '../packages/lineage.ts';
import { packageOfScript } from '../packages/packages.ts';
import { locatorOf, referenceTo } from '../packages/references.ts';
import { kinds, STANDARD_ERRORS } from '../pipe/kinds.ts';
import { Op } from '../pipe/tape.ts';
import { sourceOf } from '../syntax/analyse.ts';
import type { Use } from '../syntax/use.ts';
import { writePrivateMembers } from './private-members.ts';
import { setPrototype, writeLeaf } from './properties.ts';
import { MAKE_IT_INSIDE, refuse, refuseLoader } from './refuse.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

/** What a thread's port can carry by itself. */
const CLONED_BY_NODE = new Set([
  'Blob',
  'TransferableBlob',
  'WebAssembly.Module',
  'CryptoKey',
  'X509Certificate',
  'BlockList',
]);

const DESCRIPTIONS: Record<string, [what: string, advice?: string] | undefined> = {
  Socket: ['a socket', 'Open it inside the block, or wrap it with remote() and await its methods.'],
  Promise: ['a pending promise', 'Await it first, and let the block use its value.'],
  Generator: ['a generator object', 'Call the generator function inside the block, or spread it into an array first.'],
  AbortSignal: ['an AbortSignal', 'Pass it as the signal option, and use Deadline.current.signal inside the block.'],
};

export function writeObject(writer: Writer, value: object, key: Key, use: Use): void {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Array.prototype && Array.isArray(value)) {
    writer.tape.push(Op.Array);
    return writer.later(writer.begin(value, key));
  }
  if (Object.hasOwn(value, 'constructor') && writeClassPrototype(writer, value, key)) return;
  if (prototype === Object.prototype && use.whole && !Object.hasOwn(value, '__esModule')) {
    if (writeLeaf(writer, value, key)) return;
    writer.tape.push(Op.Object);
    return writer.later(writer.begin(value, key));
  }
  if (isModuleLike(value)) return writeModule(writer, value, key, use);
  if (isDevelopmentLoader(value)) return refuseLoader(writer, value, key);
  if (prototype === Deadline.prototype) {
    const { remainingMs, allowedMs } = countdownOf(value as Deadline);
    const id = writer.make(value, key, 'deadline', [now() + remainingMs, allowedMs]);
    return writer.recorder?.giveUp(id);
  }
  const lineage = lineageOf(prototype);
  if (!use.whole && mayGoWithoutClass(writer, value, lineage)) {
    const id = writer.make(value, key, 'namesake', [String(ownValue(constructorOf(prototype!)!, 'name'))]);
    return writer.partials.start(id, use, 'object', id, true);
  }
  writeInstance(writer, value, key, use, prototype, lineage);
}

/** Whether it is an instance of the application's own classes, with nothing but properties. */
function mayGoWithoutClass({ options }: Writer, value: object, { base, sites, branded }: Lineage): boolean {
  if (options.purpose !== 'call' || base !== 'Object' || branded.length > 0 || sites.length === 0) return false;
  const chain = [...chainOf(value)].slice(1);
  const isOwnClass = (link: object): boolean => constructorOf(link) !== undefined && !referenceTo(link);
  return (
    chain.pop() === Object.prototype &&
    chain.every(isOwnClass) &&
    !sites.some(({ script }) => packageOfScript(script)) &&
    !Array.isArray(value) &&
    !types.isNativeError(value)
  );
}

/** A class's prototype comes into being with the class. */
function writeClassPrototype(writer: Writer, prototype: object, key: Key): boolean {
  const type = constructorOf(prototype);
  if (!type) return false;
  if (!lineageOf(prototype).isBase && !sourceOf(type).startsWith('class')) return false;
  writer.make(prototype, key, 'prototypeOf', [type]);
  writer.anchor(prototype);
  return true;
}

function writeModule(writer: Writer, namespace: object, key: Key, use: Use): void {
  const main =
    types.isModuleNamespaceObject(namespace) && 'default' in namespace ? Reflect.get(namespace, 'default') : undefined;
  const reference = isObject(main) ? referenceTo(main) : undefined;
  const locator = reference && locatorOf(reference);
  if (locator?.from === 'builtin' && locator.steps.length === 0 && Object.keys(namespace).length > 1) {
    writer.requires.usesEnvironment = true;
    return void writer.make(namespace, key, 'builtinNamespace', [locator.module]);
  }
  const id = writer.begin(namespace, key);
  if (Object.getPrototypeOf(namespace) === null) writer.tape.push(Op.Instance, null);
  else writer.tape.push(Op.Object);
  writer.partials.start(id, use, 'module');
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
  writer: Writer,
  value: object,
  key: Key,
  base: string,
  parts: unknown[] | undefined,
): number | undefined {
  if (Array.isArray(value)) {
    writer.tape.push(Op.Array);
    return writer.begin(value, key);
  }
  if (ArrayBuffer.isView(value)) return writer.buffers.writeView(value, key);
  if (types.isAnyArrayBuffer(value)) return writer.buffers.writeBuffer(value, key);
  if (types.isPromise(value)) return writeSettledPromise(writer, value, key);
  if (parts) {
    const id =
      base === 'URL' || base === 'URLSearchParams'
        ? writer.urls.write(value, key, base, parts[0] as string)
        : writer.make(value, key, 'kind', [base, ...parts]);
    if (kinds[base]!.canChange) writer.recorder?.watch(id, () => partsOf(value, base) ?? []);
    return id;
  }
  if (types.isNativeError(value)) return writer.make(value, key, 'error', [STANDARD_ERRORS.has(base) ? base : 'Error']);
  return undefined;
}

function writeSettledPromise(writer: Writer, promise: object, key: Key): number | undefined {
  if (writer.options.purpose !== 'call' || inspectorRefusal()) return undefined;
  const [state, outcome] = readSlots(promise, ['[[PromiseState]]', '[[PromiseResult]]'])!;
  if (state !== 'pending') return writer.make(promise, key, 'promise', [state === 'fulfilled', outcome]);
  writer.recorder?.watch(writer.values.length, () => readSlots(promise, ['[[PromiseState]]'])!);
  return undefined;
}

/** Node's errors have classes that it does not export. The nearest one that it does export takes their place. */
function nearestLoadable(prototype: object | null, { isBase }: Lineage): object | null {
  if (!isBase) return prototype;
  while (prototype && !referenceTo(prototype)) prototype = Object.getPrototypeOf(prototype) as object | null;
  return prototype;
}

function writeInstance(
  writer: Writer,
  value: object,
  key: Key,
  use: Use,
  prototype: object | null,
  lineage: Lineage,
): void {
  const { base, isBase } = lineage;
  if (lineage.branded.length > 0 && inspectorRefusal()) {
    return refuse(writer, value, key, 'an object with private fields, which need the inspector to be read');
  }
  const fields = lineage.branded.length > 0 ? readPrivateFields(value) : [];
  // An object may have been given a class's prototype without ever passing through its constructor.
  const branded = lineage.branded.filter(({ syntax }) =>
    syntax.privateFields.every((name) => fields.some(([found]) => found === name)),
  );

  const parts = partsOf(value, base);
  if (parts === null)
    return refuse(writer, value, key, `an ${base} whose options cannot be recovered`, 'Make it inside the block.');
  let id = writeExoticShell(writer, value, key, base, parts);
  if (id === undefined && types.isAnyArrayBuffer(value)) return;
  const isOrdinary = id === undefined;
  if (id !== undefined) {
    const isError = types.isNativeError(value) && base !== 'DOMException';
    if (!isBase || (isError && !STANDARD_ERRORS.has(base)))
      setPrototype(writer, id, nearestLoadable(prototype, lineage));
    if (base === 'WeakMap' || base === 'WeakSet') {
      writer.weakEntries.follow(value);
      writer.anchor(value);
    }
  } else if ((!isCopyable(base) && !constructorOf(value)) || (prototype === null && types.isExternal(value))) {
    return writeNative(writer, value, key, use, base);
  } else if (branded[0] && !branded[0].syntax.derived) {
    id = writer.make(value, key, 'branded', [branded[0].type, prototype]);
    writer.anchor(prototype);
  } else if (isBase && base === 'Object') {
    id = writer.begin(value, key);
    writer.tape.push(Op.Object);
  } else {
    id = writer.begin(value, key);
    writer.tape.push(Op.Instance);
    writer.within(id, () => writer.write(prototype));
    writer.anchor(prototype);
  }

  if (branded.length > 0) writePrivateMembers(writer, id, branded, fields);
  if (isOrdinary && !use.whole) writer.partials.start(id, use);
  else if (!kinds[base]?.isShared) writer.later(id);
}

function describeNative(name: string): [what: string, advice?: string] {
  const one = `${/^[AEIOU]/.test(name) ? 'an' : 'a'} ${name}`;
  return name.endsWith(' Iterator')
    ? [`${one}, whose position cannot be read`, 'Make it inside the block, or spread it into an array first.']
    : [`${one}, whose state is Node's or an addon's`];
}

function writeNative(writer: Writer, value: object, key: Key, use: Use, base: string): void {
  const { purpose, sharesMemory } = writer.options;
  if (sharesMemory && (CLONED_BY_NODE.has(base) || isSharedMemory(value, base))) {
    writer.begin(value, key);
    return void writer.tape.push(Op.Raw, value);
  }
  if (base === 'AsyncLocalStorage' && purpose === 'call') {
    writer.make(value, key, 'storage', []);
    writer.anchor(value);
    return writer.stores.follow(value as AsyncLocalStorage<unknown>);
  }
  if ((base === 'File' || base === 'TransferableFile') && sharesMemory) {
    const { size, type, name, lastModified } = value as File;
    return void writer.make(value, key, 'file', [Blob.prototype.slice.call(value, 0, size, type), name, lastModified]);
  }
  if (base === 'FormData') {
    const id = writer.make(value, key, 'formData', [...(value as FormData)].flat());
    return writer.recorder?.giveUp(id);
  }
  const name = String(ownValue(constructorOf(Object.getPrototypeOf(value) ?? {}) ?? {}, 'name') || base);
  const [what, advice = MAKE_IT_INSIDE] = DESCRIPTIONS[base] ?? describeNative(name);
  if (writer.packageStates.hasBegun) writer.packageStates.noteHandle(what, base);
  refuse(writer, value, key, purpose !== 'call' && base === 'Promise' ? 'a promise' : what, advice, use);
}

function isSharedMemory(value: object, base: string): boolean {
  return base === 'WebAssembly.Memory' && types.isSharedArrayBuffer((value as { buffer: unknown }).buffer);
}
