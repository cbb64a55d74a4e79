// Decides how a function crosses. Those that cross as source go on to source-functions.ts.
import { isObject } from '../base/checks.ts';
import { findScope, readSlots, readVariable, type ScopeSnapshot } from '../inspect/internals.ts';
import { fileOrHere } from '../inspect/modules.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import { indexBuiltins } from '../packages/builtins.ts';
import { writeFunctionProperties } from './function-properties.ts';
import { lineageOf } from '../packages/lineage.ts';
import { isOwnCode } from '../closures/own-code.ts';
import { indexAddons } from '../packages/packages.ts';
import { RESTART, type Packing } from './walk.ts';
import { loadedPackage, studyPackage } from './reference-writer.ts';
import { ownValue, referenceTo } from '../packages/references.ts';
import { refuse } from './refuse.ts';
import { readFunction, siteOf, type Site } from '../closures/sites.ts';
import { writeMember, writeSourceFunction } from './source-functions.ts';
import { NO_HOLDER, type Key } from './trail.ts';
import { siteWithoutInspector } from '../closures/without-inspector.ts';

function captured(scopes: ScopeSnapshot[], name: string): unknown {
  const scope = scopes[findScope(scopes, name)];
  return scope && readVariable(scope, name);
}

/** Node's, or a test runner's imitation of it. */
function isRequire(fn: object): boolean {
  return Object.hasOwn(fn, 'cache') && Object.hasOwn(fn, 'extensions') && typeof ownValue(fn, 'resolve') === 'function';
}

function writeRequire(packing: Packing, fn: object, key: Key): void {
  const read = readFunction(fn);
  const module = read?.site.isNodes ? captured(read.scopes, 'mod') : undefined;
  const user = packing.values[packing.holder];
  const file = isObject(module) ? ownValue(module, 'filename') : typeof user === 'function' && siteOf(user)?.file;
  packing.usesEnvironment = true;
  packing.make(fn, key, 'require', [fileOrHere(String(file || ''))]);
}

function writeNativeFunction(packing: Packing, fn: object, key: Key): void {
  if (indexBuiltins()) throw RESTART;
  const bound = inspectorRefusal()
    ? undefined
    : readSlots(fn, ['[[TargetFunction]]', '[[BoundThis]]', '[[BoundArgs]]']);
  if (!bound) {
    if (indexAddons()) throw RESTART;
    return refuse(packing, fn, key, 'a native function that no module exports');
  }
  const [target, receiver, args] = bound;
  // The receiver comes first, since its class may be what brings the method.
  const id = packing.make(fn, key, 'bound', [receiver, target, ...Array.from(args as unknown[])]);
  packing.later(id, () => writeFunctionProperties(packing, id));
  packing.anchor(fn);
}

/** Whether it needs nothing from its own module that is not public, as with the wrapper of a `once` listener. */
function isSelfContained({ script, syntax }: Site, scopes: ScopeSnapshot[]): boolean {
  const isPublic = ({ name }: { name: string }): boolean => {
    const value = captured(scopes, name);
    return (
      findScope(scopes, name) < scopes.length - 1 ||
      (isObject(value) && referenceTo(value) !== undefined) ||
      !scopes.length
    );
  };
  return script.name === 'node:events' && syntax !== undefined && syntax.free.every(isPublic);
}

function writeNodesFunction(packing: Packing, fn: object, key: Key, site: Site, scopes: ScopeSnapshot[]): void {
  if (indexBuiltins()) throw RESTART;
  const original = captured(scopes, 'original');
  const isPromisified = ownValue(fn, Symbol.for('nodejs.util.promisify.custom')) === fn;
  if (typeof original === 'function' && /^node:(internal\/)?util$/.test(site.script.name)) {
    packing.make(fn, key, 'wrapped', [isPromisified ? 'promisify' : 'callbackify', original]);
  } else if (isPromisified && typeof captured(scopes, 'orig') === 'function') {
    // `exec` and `execFile` bring promisified forms of their own.
    packing.make(fn, key, 'wrapped', ['promisify', captured(scopes, 'orig')]);
  } else if (site.script.name === 'node:internal/util/debuglog' && typeof captured(scopes, 'set') === 'string') {
    packing.make(fn, key, 'wrapped', ['debuglog', captured(scopes, 'set')]);
  } else if (isSelfContained(site, scopes)) return writeSourceFunction(packing, fn, key, site, scopes);
  else return refuse(packing, fn, key, "one of Node's own functions that no module exports");
  packing.anchor(fn);
}

/** It would run on the calling thread, under no limit, and on copies of its variables. */
function isLooseInResult(packing: Packing, fn: object): boolean {
  if (packing.options.purpose !== 'result' || packing.variables.accessors.has(fn)) return false;
  if (packing.holder === NO_HOLDER) return true;
  const holder = packing.values[packing.holder] as object;
  if (
    typeof holder === 'function' ||
    Object.hasOwn(holder, 'constructor') ||
    packing.trail.passesFunction(packing.holder)
  )
    return false;
  const prototype = Object.getPrototypeOf(holder) as object | null;
  return prototype === null || lineageOf(prototype).isBase;
}

export function writeFunction(packing: Packing, fn: object, key: Key): void {
  const member = packing.variables.members.get(fn);
  if (member) return writeMember(packing, fn, key, member);
  if (isRequire(fn)) return writeRequire(packing, fn, key);

  const read = readFunction(fn);
  if (!read) {
    if (isNativeSource(sourceOf(fn))) return writeNativeFunction(packing, fn, key);
    if (indexBuiltins()) throw RESTART;
    const site = siteWithoutInspector(sourceOf(fn));
    if (typeof site !== 'string') return writeSourceFunction(packing, fn, key, site, []);
    const why = `a function that uses ${site}, which cannot be read without the inspector (${inspectorRefusal()!.message})`;
    return refuse(packing, fn, key, why, 'Allow the inspector, or pass the values as arguments through timeLimited().');
  }

  const { site, scopes } = read;
  if (site.isNodes) return writeNodesFunction(packing, fn, key, site, scopes);
  if (isOwnCode(site, scopes)) {
    return refuse(
      packing,
      fn,
      key,
      'a function that hardstop made for this thread',
      'Call it outside the block, or wrap it with remote().',
    );
  }
  const owner = loadedPackage(packing, site);
  if (owner) studyPackage(packing, owner, site);
  else if (isLooseInResult(packing, fn)) return refuse(packing, fn, key, 'a function');
  writeSourceFunction(packing, fn, key, site, scopes);
}
