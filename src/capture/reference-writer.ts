import { types } from 'node:util';
import { indexIn, outlineOf } from '../inspect/scripts.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import type { Use } from '../syntax/use.ts';
import type { Package } from './packages.ts';
import { RESTART, type Packing } from './packing.ts';
import { locatorOf, referenceTo, type Reference } from './references.ts';
import { siteOf, type Site } from './sites.ts';
import type { Key } from './trail.ts';

/** A variable that the package assigns to may hold something else on the other side. */
function passesChangingVariable({ from, step, place }: Reference): boolean {
  const name = typeof step === 'object' ? step?.variable : undefined;
  if (name && outlineOf(place!.script).reassigns(name, indexIn(place!.script, place!.location))) return true;
  return 'owner' in from && passesChangingVariable(from);
}

/** The application may have hung a function of its own on a package or a built-in. */
function isApplicationFunction(value: unknown): boolean {
  if (typeof value !== 'function' || types.isProxy(value) || isNativeSource(sourceOf(value))) return false;
  const site = siteOf(value);
  return site !== undefined && site.file !== '' && !site.package;
}

function locate(value: unknown, reference: Reference): string | null {
  const locator = locatorOf(reference);
  const isSound = locator.from === 'own' || !(isApplicationFunction(value) || passesChangingVariable(reference));
  return isSound ? JSON.stringify(locator) : null;
}

/** Writes `value` as the way to load it, if it has one. Returns whether it did. */
export function writeReference(packing: Packing, value: object | symbol, key: Key, use: Use): boolean {
  const reference = referenceTo(value);
  if (!reference || (reference.owner && packing.lessons.copiedPackages.has(reference.owner))) return false;
  if (reference.locator === undefined) reference.locator = locate(value, reference);
  if (reference.locator === null) return false;

  const { message, path } = packing.refusal(
    key,
    'which a package or Node did not have when it was loaded afresh',
    "Repeat what put it there (a plugin, a setting) in a pool's setup, or make it inside the block.",
  );
  packing.make(value, key, 'reference', [reference.locator, typeof value, message, path]);
  packing.anchor(value);
  packing.usesEnvironment ||= !reference.locator.startsWith('{"from":"own"');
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
  if (packing.meet(owner)) for (const collection of owner.weak) packing.followWeak(collection);
}
