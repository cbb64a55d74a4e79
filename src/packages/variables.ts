// A closure that a package made is copied, while the package's other functions are loaded. Where both use a variable that
// changes, the copy must use the loaded package's own. It is opened through a witness: a loaded function that names it.
import { findScope, readVariable } from '../inspect/internals.ts';
import { sourceOf } from '../syntax/analyse.ts';
import type { Package } from './packages.ts';
import type { Packing } from '../capture/walk.ts';
import { copyWholePackage, loadedPackage, locatorFor } from '../capture/reference-writer.ts';
import { referenceTo } from './references.ts';
import { findSharers } from '../closures/sharing.ts';
import { readFunction, siteOf } from '../closures/sites.ts';
import { slotOf, type Binding, type CopiedFunction } from '../capture/variables.ts';

/** `'unknown'`: the variable may be shared, but cannot be opened. */
type Witness = object | 'none' | 'unknown';

const namers = new WeakMap<Package, Map<string, object[]>>();
const witnesses = new WeakMap<object, Map<string, Witness>>();

function remembered<K extends object, V>(cache: WeakMap<K, Map<string, V>>, holder: K, key: string, find: () => V): V {
  const known = cache.get(holder) ?? new Map<string, V>();
  if (!known.has(key)) cache.set(holder, known.set(key, find()));
  return known.get(key)!;
}

const surestFirst = (one: object, other: object): number => referenceTo(one)!.rank - referenceTo(other)!.rank;

function findWitness(packing: Packing, owner: Package, copied: CopiedFunction, binding: Binding): Witness {
  const { script } = copied.site;
  const { name, depth, value } = binding;
  const names = (fn: object): boolean => {
    const site = sourceOf(fn).includes(name) ? siteOf(fn) : undefined;
    return site?.script.id === script.id && (site.syntax?.free.some((free) => free.name === name) ?? false);
  };
  let witness: Witness = 'none';
  for (const fn of remembered(namers, owner, `${script.id}:${name}`, () =>
    owner.functions.filter(names).sort(surestFirst),
  )) {
    const { site, scopes } = readFunction(fn)!;
    const index = findScope(scopes, name);
    if (index < 0 || scopes.length - 1 - index !== depth || !Object.is(readVariable(scopes[index]!, name), value))
      continue;
    const pausable = site.syntax!.class ? undefined : fn;
    const changing = { ...binding, assigned: true };
    const theirs = slotOf({ fn, site, pausable }, { ...changing, scope: scopes[index]! });
    const groups = findSharers([theirs, slotOf(copied, changing)], value);
    if (groups?.length === 2) continue;
    if (groups && pausable && locatorFor(packing, fn)) return fn;
    witness = 'unknown';
  }
  return witness;
}

/** Gives the cell that stands for the variable, if the loaded package uses it too. */
export function findPackageCell(packing: Packing, copied: CopiedFunction, binding: Binding): object | undefined {
  const { fn, site } = copied;
  const { name, value } = binding;
  const owner = packing.options.purpose === 'call' ? loadedPackage(packing, site) : undefined;
  if (!owner?.shares(site.script, name) || !site.mayReassign(name)) return undefined;
  const witness = remembered(witnesses, fn, name, () => findWitness(packing, owner, copied, binding));
  // A witness that a worker has turned out to lack is copied from then on, and can open nothing.
  if (witness === 'unknown' || (witness !== 'none' && !locatorFor(packing, witness))) copyWholePackage(packing, site);
  if (typeof witness === 'string') return undefined;

  const { packageCells } = packing.variables;
  const key = `${locatorFor(packing, witness)}:${name}`;
  if (!packageCells.has(key)) {
    packageCells.set(key, {});
    packing.make(packageCells.get(key), { variable: name }, 'packageCell', [witness, name, value]);
  }
  return packageCells.get(key);
}
