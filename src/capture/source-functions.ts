// Functions and classes that cross as source, with the variables that they name.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { madeBy, origins } from '../base/made.ts';
import { findScope, readPrivateFields, readVariable, UNINITIALISED, type ScopeSnapshot } from '../inspect/internals.ts';
import { fileOrHere, importMetaFor, viteImporterFor } from '../inspect/modules.ts';
import { readArrowThis } from '../inspect/frames.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { Op } from '../pipe/tape.ts';
import { sourceOf, type FreeName, type Syntax } from '../syntax/analyse.ts';
import type { ClassSyntax } from '../syntax/classes.ts';
import { writeFunctionProperties } from './function-properties.ts';
import { findHomeClass, findHomeObject } from '../closures/homes.ts';
import { setPrototype, writePrivateFields } from './objects.ts';
import type { Packing } from './walk.ts';
import { writeProperties } from './properties.ts';
import { findPackageCell } from '../packages/variables.ts';
import { copyWholePackage } from './reference-writer.ts';
import { referenceTo } from '../packages/references.ts';
import { refuse } from './refuse.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import type { Key } from './trail.ts';
import type { Binding, CopiedFunction } from './variables.ts';

export function writeMember(packing: Packing, fn: object, key: Key, member: unknown[]): void {
  const id = packing.make(fn, key, 'member', member);
  packing.later(id, () => writeFunctionProperties(packing, id));
  packing.anchor(fn);
}

function lookUp(scopes: ScopeSnapshot[], [name, ...keys]: string[]): unknown {
  const scope = scopes[findScope(scopes, name!)];
  const start: unknown = scope ? readVariable(scope, name!) : Reflect.get(globalThis, name!);
  return keys.reduce((value, key) => (isObject(value) ? Reflect.get(value, key) : undefined), start);
}

export function writeSourceFunction(packing: Packing, fn: object, key: Key, site: Site, scopes: ScopeSnapshot[]): void {
  const { syntax } = site;
  const cannot = (what: string, advice: string): void => refuse(packing, fn, key, what, advice);
  if (!syntax)
    return cannot('an arrow function that uses new.target or super()', 'Put what it needs in a variable first.');
  if (syntax.usesEval) {
    return cannot(
      'a function that calls eval(), and so may use any variable',
      'Write (0, eval)(code), or use new Function().',
    );
  }
  const fieldKeys = syntax.class?.fieldKeys.map((path) => path && lookUp(scopes, path)) ?? [];
  if (fieldKeys.some((fieldKey) => fieldKey === undefined || isObject(fieldKey))) {
    return cannot('a class with a computed field name', 'Assign that field in the constructor.');
  }
  const usesOuterThis = syntax.kind === 'arrow' && syntax.thisUse !== undefined;
  const receiver = usesOuterThis && !inspectorRefusal() ? readArrowThis(fn) : undefined;
  if (usesOuterThis && !receiver)
    return cannot('an arrow function whose `this` cannot be read', 'Write const self = this, and use self.');

  let homeClass: object | undefined;
  let home: object | undefined;
  if (syntax.usesSuper || syntax.foreignPrivateNames.length > 0) {
    const near = [receiver?.value, packing.values[packing.holder]];
    homeClass = findHomeClass(site, [...near, ...packing.variables.functions.map((copied) => copied.fn)], scopes);
    if (homeClass && referenceTo(homeClass)) copyWholePackage(packing, site);
    const place = homeClass && siteOf(homeClass)!.syntax!.class!.members.get(site.source);
    if (place) return writeMember(packing, fn, key, [homeClass, ...place]);
    home = homeClass
      ? typeof receiver?.value === 'function'
        ? homeClass
        : Reflect.get(homeClass, 'prototype')
      : findHomeObject(site, near);
    if (!home || (!homeClass && syntax.foreignPrivateNames.length > 0)) {
      return cannot(
        'a function that uses super or a #private name, away from its class',
        'Call it as a method of its object.',
      );
    }
  }

  const id = packing.begin(fn, key);
  packing.trail.locate(id, site);
  const recipeAt = packing.tape.push(Op.Make, 'function', 3 + fieldKeys.length, undefined) - 1;
  const copied: CopiedFunction = { fn, id, site, bindings: [], recipeAt, pausable: syntax.class ? undefined : fn };
  packing.variables.functions.push(copied);
  if (syntax.class) listMembers(packing, copied, syntax.class);
  packing.within(id, () => {
    packing.write(receiver?.value, { variable: 'this' }, syntax.thisUse);
    packing.write(syntax.foreignPrivateNames.length > 0 ? homeClass : undefined);
    for (const fieldKey of fieldKeys) packing.write(fieldKey);
  });
  packing.usesEnvironment ||= syntax.usesImport;
  packing.anchor(fn);

  packing.later(id, () => {
    if (fn === packing.options.entry?.fn) checkEntry(packing, syntax, scopes, receiver?.value);
    for (const free of syntax.free) bind(packing, copied, free, scopes);
    site.capturesNothing = !syntax.class && syntax.free.every(({ name }) => findScope(scopes, name) < 0);
    if (syntax.usesSuper) {
      packing.step('home', id, 1);
      packing.write(Object.getPrototypeOf(home));
    }
    if (syntax.class) writeClass(packing, copied, syntax.class);
    writeFunctionProperties(packing, id);
  });
}

/** A loader's stand-ins for `import` work only within that loader, so they are replaced, not copied. */
function replaceLoaderName({ name, use }: FreeName, site: Site): object | undefined {
  if (name === '__vite_ssr_dynamic_import__') return madeBy(viteImporterFor, [fileOrHere(site.file)], () => undefined);
  if (name === '__vite_ssr_import_meta__' && !use.members.has('env'))
    return madeBy(importMetaFor, [fileOrHere(site.file)], {});
  return undefined;
}

function bind(packing: Packing, copied: CopiedFunction, free: FreeName, scopes: ScopeSnapshot[]): void {
  const { fn, site, bindings } = copied;
  const { name, use, assigned } = free;
  const isOwnName = name === site.syntax!.ownName?.name;
  const index = findScope(scopes, name);
  const scope = scopes[index];
  if (!scope) {
    if (assigned) packing.globals.watch();
    return isOwnName ? undefined : packing.globals.name(name, use);
  }
  const value = replaceLoaderName(free, site) ?? readVariable(scope, name);
  // Left undeclared, it throws a ReferenceError, as it does here.
  if (value === UNINITIALISED) return;
  if (isOwnName && ((value === fn && !assigned) || !site.isDeclaration())) return;
  const binding: Binding = {
    name,
    value,
    assigned,
    depth: scopes.length - 1 - index,
    scope,
  };
  bindings.push(binding);
  binding.cell = findPackageCell(packing, copied, binding);
  if (isObject(value) || typeof value === 'symbol') packing.write(value, { variable: name }, use);
}

function checkEntry(packing: Packing, syntax: Syntax, scopes: ScopeSnapshot[], receiver: unknown): void {
  if (packing.options.entry!.mayAssign) return;
  const assigned = syntax.free.find((free) => free.assigned);
  if (assigned) {
    const advice = `Return the value instead: ${assigned.name} = await timeout(limit, () => …).`;
    packing.fail(
      { variable: assigned.name },
      'which would change only in the worker',
      advice,
      'the block assigns to a variable outside itself',
    );
  }
  packing.changed = syntax.mutations
    .find((path) => {
      const scope = scopes[findScope(scopes, path[0]!)];
      let value = path[0] === 'this' ? receiver : scope && readVariable(scope, path[0]!);
      for (let index = 1; isCopied(value) && index < path.length; index++)
        value = Object.getOwnPropertyDescriptor(value, path[index]!)?.value;
      return isCopied(value);
    })
    ?.join('.');
}

function isCopied(value: unknown): value is object {
  if (!isObject(value) || types.isProxy(value) || referenceTo(value) || origins.has(value)) return false;
  return !(ArrayBuffer.isView(value) && types.isSharedArrayBuffer(value.buffer));
}

/** Evaluating a class makes its methods, which then need no copies of their own. */
function listMembers(packing: Packing, copied: CopiedFunction, { members }: ClassSyntax): void {
  for (const holder of [Reflect.get(copied.fn, 'prototype') as object, copied.fn]) {
    for (const key of Reflect.ownKeys(holder)) {
      const { value, get, set } = Object.getOwnPropertyDescriptor(holder, key)!;
      for (const method of [value, get, set]) {
        const place = typeof method === 'function' && !types.isProxy(method) && members.get(sourceOf(method));
        if (!place) continue;
        packing.variables.members.set(method as object, [copied.fn, ...place]);
        copied.pausable ??= method as object;
      }
    }
  }
}

function writeClass(packing: Packing, { fn, id }: CopiedFunction, { staticPrivateFields }: ClassSyntax): void {
  if (staticPrivateFields.length > 0) writePrivateFields(packing, id, fn, readPrivateFields(fn));
  const prototype = Reflect.get(fn, 'prototype') as object;
  packing.write(prototype, 'prototype');
  const prototypeId = packing.ids.get(prototype)!;
  const parent = Object.getPrototypeOf(prototype) as object | null;
  setPrototype(packing, prototypeId, parent);
  packing.later(prototypeId, () => writeProperties(packing, prototypeId, prototype, Reflect.ownKeys(prototype)));
}
