// Decides how a function crosses. Those that cross as source go on to source-functions.ts.
import { isObject } from '../base/checks.ts';
import { ownValue } from '../base/objects.ts';
import { Closure, closureOf } from '../closures/closure.ts';
import { snapshotOf } from '../closures/moment.ts';
import { isOwnCode } from '../closures/own-code.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import { siteWithoutInspector } from '../closures/without-inspector.ts';
import { findScope, lookUp, readSlots, type ScopeSnapshot } from '../inspect/internals.ts';
import { fileOrHere } from '../inspect/modules.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { isDevelopmentLoader } from '../packages/bundlers.ts';
import { lineageOf } from '../packages/lineage.ts';
import { loadedPackage } from '../packages/owners.ts';
import { referenceTo } from '../packages/references.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import { writeFunctionProperties } from './function-properties.ts';
import { refuse, refuseLoader } from './refuse.ts';
import { writeMember, writeSourceFunction } from './source-functions.ts';
import { NO_HOLDER, type Key } from './trail.ts';
import type { Writer } from './writer.ts';

/** Node's, or a test runner's imitation of it. */
function isRequire(fn: object): boolean {
  return Object.hasOwn(fn, 'cache') && Object.hasOwn(fn, 'extensions') && typeof ownValue(fn, 'resolve') === 'function';
}

function writeRequire(writer: Writer, fn: object, key: Key): void {
  const module = siteOf(fn)?.isNodes ? lookUp(snapshotOf(fn)!.scopes, 'mod') : undefined;
  const user = writer.values[writer.holder];
  const file = isObject(module) ? ownValue(module, 'filename') : typeof user === 'function' && siteOf(user)?.file;
  writer.requires.usesEnvironment = true;
  writer.make(fn, key, 'require', [fileOrHere(String(file || ''))]);
}

function writeNativeFunction(writer: Writer, fn: object, key: Key): void {
  const bound = inspectorRefusal()
    ? undefined
    : readSlots(fn, ['[[TargetFunction]]', '[[BoundThis]]', '[[BoundArgs]]']);
  if (!bound) return refuse(writer, fn, key, 'a native function that no module exports');
  const [target, receiver, args] = bound;
  // The receiver comes first, since its class may be what brings the method.
  const id = writer.make(fn, key, 'bound', [receiver, target, ...Array.from(args as unknown[])]);
  writer.later(id, () => writeFunctionProperties(writer, id));
  writer.anchor(fn);
}

/** Whether it needs nothing from its own module that is not public, as with the wrapper of a `once` listener. */
function isSelfContained({ script, syntax }: Site, scopes: ScopeSnapshot[]): boolean {
  const isPublic = ({ name }: { name: string }): boolean => {
    const value = lookUp(scopes, name);
    return (
      findScope(scopes, name) < scopes.length - 1 ||
      (isObject(value) && referenceTo(value) !== undefined) ||
      !scopes.length
    );
  };
  return script.name === 'node:events' && syntax !== undefined && syntax.free.every(isPublic);
}

function writeNodesFunction(writer: Writer, fn: object, key: Key, site: Site): void {
  const { scopes } = snapshotOf(fn)!;
  const original = lookUp(scopes, 'original');
  const isPromisified = ownValue(fn, Symbol.for('nodejs.util.promisify.custom')) === fn;
  if (typeof original === 'function' && /^node:(internal\/)?util$/.test(site.script.name)) {
    writer.make(fn, key, 'wrapped', [isPromisified ? 'promisify' : 'callbackify', original]);
  } else if (isPromisified && typeof lookUp(scopes, 'orig') === 'function') {
    // `exec` and `execFile` bring promisified forms of their own.
    writer.make(fn, key, 'wrapped', ['promisify', lookUp(scopes, 'orig')]);
  } else if (site.script.name === 'node:internal/util/debuglog' && typeof lookUp(scopes, 'set') === 'string') {
    writer.make(fn, key, 'wrapped', ['debuglog', lookUp(scopes, 'set')]);
  } else if (isSelfContained(site, scopes)) return writeSourceFunction(writer, closureOf(fn)!, key);
  else return refuse(writer, fn, key, "one of Node's own functions that no module exports");
  writer.anchor(fn);
}

/** It would run on the calling thread, under no limit, and on copies of its variables. */
function isLooseInResult(writer: Writer, fn: object): boolean {
  if (writer.options.purpose !== 'result' || writer.variables.accessors.has(fn)) return false;
  if (writer.options.known?.placeOf(fn) !== undefined) return false;
  if (writer.holder === NO_HOLDER) return true;
  const holder = writer.values[writer.holder] as object;
  if (
    typeof holder === 'function' ||
    Object.hasOwn(holder, 'constructor') ||
    writer.trail.passesFunction(writer.holder)
  )
    return false;
  const prototype = Object.getPrototypeOf(holder) as object | null;
  return prototype === null || lineageOf(prototype).isBase;
}

function writeUnreadable(writer: Writer, fn: object, key: Key): void {
  const site = siteWithoutInspector(sourceOf(fn));
  if (typeof site !== 'string') return writeSourceFunction(writer, new Closure(fn, site), key);
  const why = `a function that uses ${site}, which cannot be read without the inspector (${inspectorRefusal()!.message})`;
  refuse(writer, fn, key, why, 'Allow the inspector, or pass the values as arguments through timeLimited().');
}

export function writeFunction(writer: Writer, fn: object, key: Key): void {
  const member = writer.variables.members.get(fn);
  if (member) return writeMember(writer, fn, key, member);
  if (isDevelopmentLoader(fn)) return refuseLoader(writer, fn, key);
  if (isRequire(fn)) return writeRequire(writer, fn, key);

  const site = siteOf(fn);
  if (site && isNativeSource(site.source)) {
    const advice = 'Capture its WebAssembly.Module or its bytes, and make the instance inside the block.';
    return refuse(writer, fn, key, 'a function that a WebAssembly instance exports', advice);
  }
  if (!site)
    return isNativeSource(sourceOf(fn)) ? writeNativeFunction(writer, fn, key) : writeUnreadable(writer, fn, key);
  if (site.isNodes) return writeNodesFunction(writer, fn, key, site);
  if (isOwnCode(fn, site)) {
    const advice = 'Call it outside the block, or wrap it with remote().';
    return refuse(writer, fn, key, 'a function that hardstop made for this thread', advice);
  }
  if (isLooseInResult(writer, fn) && !loadedPackage(site, writer.copiedPackages))
    return refuse(writer, fn, key, 'a function');
  writeSourceFunction(writer, closureOf(fn)!, key);
}
