import { types } from 'node:util';
import { indexIn, outlineOf } from '../inspect/scripts.ts';
import { isUnset, Op } from '../pipe/tape.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import type { Use } from '../syntax/use.ts';
import { constructorOf, lineageOf } from '../packages/lineage.ts';
import type { Package } from '../packages/packages.ts';
import { RESTART, type Packing } from './walk.ts';
import { locatorOf, referenceTo, type Reference } from '../packages/references.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import type { Key } from './trail.ts';

/** A variable that the package assigns to may hold something else on the other side. */
function passesChangingVariable({ from, step, place }: Reference): boolean {
  const name = typeof step === 'object' ? step?.variable : undefined;
  if (name && outlineOf(place!.script).reassigns(name, indexIn(place!.script, place!.location))) return true;
  return 'owner' in from && passesChangingVariable(from);
}

const isApplications = (site: Site | undefined): boolean => site !== undefined && site.file !== '' && !site.package;

/** The application may have hung a function, a class or an instance of its own on a package or a built-in. */
function belongsToApplication(value: object | symbol): boolean {
  if (typeof value === 'symbol' || types.isProxy(value)) return false;
  const fn = typeof value === 'function' ? value : constructorOf(value);
  if (fn) return !isNativeSource(sourceOf(fn)) && isApplications(siteOf(fn));
  return lineageOf(Object.getPrototypeOf(value) as object | null).sites.some(isApplications);
}

function locate(value: object | symbol, reference: Reference): string | null {
  const locator = locatorOf(reference);
  // Whatever stands in a standard global's place, such as a test runner's console, means the worker's own.
  const isFixed = locator.from === 'own' || (locator.from === 'global' && locator.steps.length <= 1);
  const isSound = isFixed || !(belongsToApplication(value) || passesChangingVariable(reference));
  return isSound ? JSON.stringify(locator) : null;
}

/** The way to load `value` on the other side, as JSON, if it has a sound one. */
export function locatorFor(packing: Packing, value: object | symbol): string | undefined {
  const reference = referenceTo(value);
  if (!reference || (reference.owner && packing.lessons.copiedPackages.has(reference.owner))) return undefined;
  if (reference.locator === undefined) reference.locator = locate(value, reference);
  return reference.locator ?? undefined;
}

/** Returns whether `value` could be written as the way to load it. */
export function writeReference(packing: Packing, value: object | symbol, key: Key, use: Use): boolean {
  const locator = locatorFor(packing, value);
  if (!locator) return false;
  packing.make(value, key, 'reference', [locator, typeof value]);
  packing.anchor(value);
  if (referenceTo(value)!.owner) (packing.locators ??= []).push(locator);
  packing.usesEnvironment ||= !locator.startsWith('{"from":"own"');
  if (isSharedInstance(value)) expect(packing, value, locator);
  if (value === globalThis) packing.globals.reach(use);
  return true;
}

/** The package that `site` belongs to, unless its code is being copied like the application's. */
export function loadedPackage(packing: Packing, site: Site): Package | undefined {
  return site.package && !packing.lessons.copiedPackages.has(site.package.folder) ? site.package : undefined;
}

/**
 * Something that a package made is about to be copied, and may hold what the package does not export. Finds all of that
 * first, and starts the snapshot again if anything was new.
 */
export function studyPackage(packing: Packing, owner: Package, site?: Site): void {
  if (owner.indexExports(site?.script) || owner.indexScopes()) throw RESTART;
  if (!packing.meet(owner)) return;
  for (const collection of owner.weak) packing.followWeak(collection);
  for (const settings of packing.options.purpose === 'call' ? owner.settings : []) {
    const locator = locatorFor(packing, settings);
    if (locator) expect(packing, settings, locator);
  }
}

/** The last resort for a package whose objects cannot work with its loaded code: all of it is copied, and so agrees. */
export function copyWholePackage(packing: Packing, site: Site): void {
  const owner = loadedPackage(packing, site);
  if (!owner || packing.options.purpose !== 'call') return;
  packing.lessons.copiedPackages.add(owner.folder);
  throw RESTART;
}

/** Tells the other side which members it should find on the prototypes, from packages, of an object that is copied. */
export function expectMembers(packing: Packing, prototype: object | null): void {
  for (let link = prototype; link && !types.isProxy(link) && packing.meet(link); link = Object.getPrototypeOf(link)) {
    const locator = referenceTo(link)?.owner && locatorFor(packing, link);
    if (locator) expect(packing, link, locator);
  }
}

function expect(packing: Packing, holder: object, locator: string): void {
  const keys = Object.getOwnPropertyNames(holder).filter((key) => !isUnset(holder, key));
  packing.later(packing.holder, () => {
    packing.tape.push(Op.Step, 'expects', 3);
    packing.write(holder);
    packing.tape.push(locator, JSON.stringify(keys));
  });
}

/** An object that a package keeps and hands out, and may finish only when it is first asked for. */
function isSharedInstance(value: object | symbol): value is object {
  if (typeof value !== 'object' || types.isProxy(value)) return false;
  const { owner, step } = referenceTo(value)!;
  const prototype = Object.getPrototypeOf(value) as object | null;
  return (
    owner !== undefined &&
    step !== 'default' &&
    step !== 'prototype' &&
    step !== null &&
    prototype !== null &&
    !lineageOf(prototype).isBase
  );
}
