// Before a value with no reference is copied, whoever made it is searched: it may be theirs, or hold what is.
import { types } from 'node:util';
import { learn } from '../base/learning.ts';
import { constructorOf, isModuleLike } from '../base/objects.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import { readSlots } from '../inspect/internals.ts';
import { loadedFiles } from '../inspect/modules.ts';
import type { Script } from '../inspect/scripts.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { STANDARD_ERRORS } from '../pipe/kinds.ts';
import { indexBuiltinAccessors, indexBuiltins } from './builtins.ts';
import { isCopyable, lineageOf } from './lineage.ts';
import { locatorFor } from './locators.ts';
import { indexAddons, packageOf, packageOfScript, type Package } from './packages.ts';
import { referenceTo, type PackageIndex } from './references.ts';

export interface Search {
  /** The folders of packages whose code is copied as the application's is. */
  readonly copiedPackages: ReadonlySet<string>;
  /** Throws if there is no more time. */
  checkTime(): void;
  /** Has the package surveyed, where that is the way to its values. Gives `undefined` if it is to be searched instead. */
  survey(owner: Package, script: Script | undefined): PackageIndex | undefined;
  /** Hears of each package that made something which is about to be copied. */
  met(index: PackageIndex): void;
}

/** The package that `site` belongs to, unless its code is being copied like the application's. */
export function loadedPackage(site: Site, copied: ReadonlySet<string>): Package | undefined {
  const owner = packageOfScript(site.script);
  return owner && !copied.has(owner.folder) ? owner : undefined;
}

/** Each stage costs more than the last, and is spared if `value` has been found by then. */
function searchPackage(search: Search, value: object | symbol, owner: Package | undefined, site?: Site): void {
  const isFound = (): boolean => locatorFor(value, search.copiedPackages) !== undefined;
  if (!owner) return;
  const surveyed = search.survey(owner, site?.script);
  if (surveyed) return isFound() ? undefined : search.met(surveyed);
  if (!owner.isSearched(site?.script)) {
    if (learn(() => owner.indexExports(site?.script)) && isFound()) return;
    if (learn(() => owner.indexScopes(() => search.checkTime())) && isFound()) return;
  }
  search.met(owner);
}

function searchForFunction(search: Search, fn: object, value = fn): void {
  const site = siteOf(fn);
  if (site && !site.isNodes) return searchPackage(search, value, loadedPackage(site, search.copiedPackages), site);
  const [target] = (site || inspectorRefusal() ? undefined : readSlots(fn, ['[[TargetFunction]]'])) ?? [];
  // Node exports bound functions, but only of its own.
  if (target && !types.isProxy(target) && siteOf(target)?.isNodes === false) return;
  indexBuiltins();
  if (!referenceTo(fn)) indexBuiltinAccessors();
  if (!site && !target) indexAddons();
}

function searchForObject(search: Search, value: object): void {
  if (Object.hasOwn(value, 'constructor') && constructorOf(value)) {
    if (lineageOf(value).isBase) indexBuiltins();
    else if (!inspectorRefusal()) searchForFunction(search, constructorOf(value)!, value);
  }
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === Array.prototype || isModuleLike(value)) return;
  const { sites, base } = lineageOf(prototype);
  for (const site of sites) {
    if (!locatorFor(value, search.copiedPackages))
      searchPackage(search, value, loadedPackage(site, search.copiedPackages), site);
  }
  // It may be one of Node's own, such as `http.globalAgent`, or have a class that only Node's modules lead to.
  const isCopied = isCopyable(base) || ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value);
  if (!isCopied || (types.isNativeError(value) && !STANDARD_ERRORS.has(base) && base !== 'DOMException'))
    indexBuiltins();
}

export function searchOwners(search: Search, value: object): void {
  if (typeof value === 'function') searchForFunction(search, value);
  else searchForObject(search, value);
}

/** A symbol does not tell who made it. In a result, it can only be one of the packages that the block was given. */
export function searchLoadedPackages(search: Search, symbol: symbol): void {
  if (!inspectorRefusal()) for (const file of loadedFiles) searchPackage(search, symbol, packageOf(file));
}
