// A closure that a package made is copied, while the package's other functions are loaded. Where both use a variable that
// changes, the copy must use the loaded package's own. We reach that through one of the loaded functions that name it.
import { closureOf, type Closure } from '../closures/closure.ts';
import { findSharers, slotOf } from '../closures/sharing.ts';
import { siteOf } from '../closures/sites.ts';
import type { Variable } from '../closures/variable.ts';
import { sourceOf } from '../syntax/analyse.ts';
import { locatorFor } from './locators.ts';
import { Package } from './packages.ts';
import { referenceTo, type PackageIndex } from './references.ts';

/** A loaded function that names the variable. `'unknown'`: there may be one, but the variable cannot be opened through it. */
type Sharer = object | 'none' | 'unknown';

const namers = new WeakMap<PackageIndex, Map<string, object[]>>();
const sharers = new WeakMap<Variable, Sharer>();

const surestFirst = (one: object, other: object): number => referenceTo(one)!.rank - referenceTo(other)!.rank;

function functionsNaming(owner: PackageIndex, scriptId: number, name: string): object[] {
  const names = (fn: object): boolean => {
    const site = sourceOf(fn).includes(name) ? siteOf(fn) : undefined;
    return site?.script.id === scriptId && (site.syntax?.free.some((free) => free.name === name) ?? false);
  };
  const known = namers.get(owner) ?? new Map<string, object[]>();
  const key = `${scriptId}:${name}`;
  if (!known.has(key)) namers.set(owner, known.set(key, owner.functions.filter(names).sort(surestFirst)));
  return known.get(key)!;
}

function search(owner: PackageIndex, closure: Closure, variable: Variable, copied: ReadonlySet<string>): Sharer {
  const { name, depth, value } = variable;
  let sharer: Sharer = 'none';
  for (const fn of functionsNaming(owner, closure.site.script.id, name)) {
    const loaded = closureOf(fn)!;
    const theirs = loaded.variables.get(name);
    if (theirs?.depth !== depth || !Object.is(theirs.value, value)) continue;
    const groups = findSharers([slotOf(loaded, theirs, true), slotOf(closure, variable, true)], value);
    if (groups?.length === 2) continue;
    if (groups && !loaded.site.syntax!.class && locatorFor(fn, copied)) return fn;
    sharer = 'unknown';
  }
  return sharer;
}

/** `copied` are the folders of packages that are not loaded. */
export function findLoadedSharer(
  owner: PackageIndex,
  closure: Closure,
  variable: Variable,
  copied: ReadonlySet<string>,
): Sharer {
  const { site } = closure;
  if (variable.isConstant || !owner.shares(site.script, variable.name)) return 'none';
  // A search, unlike a survey, does not tell which variables change.
  if (owner instanceof Package && !site.isAssignedLater(variable.name)) return 'none';
  if (!sharers.has(variable)) sharers.set(variable, search(owner, closure, variable, copied));
  const sharer = sharers.get(variable)!;
  // A function that a worker has turned out to lack is copied from then on, and so leads to nothing of the loaded package's.
  return typeof sharer === 'string' || locatorFor(sharer, copied) ? sharer : 'unknown';
}
