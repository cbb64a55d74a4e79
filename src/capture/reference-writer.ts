// What the other side loads for itself.
import type { Site } from '../closures/sites.ts';
import { loadedPackage } from '../packages/owners.ts';
import { referenceTo } from '../packages/references.ts';
import type { PackageState } from '../survey/package-state.ts';
import type { Use } from '../syntax/use.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

/** hardstop's own names, and the standard globals other than `process`. */
const WITHOUT_ENVIRONMENT = /^\{"from":("own"|"intrinsic"|"global","module":"","steps":\["(?!process"))/;

export function writeReference(writer: Writer, value: object | symbol, key: Key, use: Use, locator: string): void {
  const { requires, options } = writer;
  const { owner, index, isData } = referenceTo(value)!;
  const state = index as PackageState | undefined;
  writer.make(value, key, 'reference', [locator, typeof value, state?.recipe]);
  if (!isData) writer.anchor(value);
  if (owner) (requires.locators ??= []).push(state?.recipe ?? locator);
  requires.usesEnvironment ||= owner !== undefined || !WITHOUT_ENVIRONMENT.test(locator);
  if (state && options.purpose === 'call' && options.packageState === undefined) writer.packageStates.involve(state);
  if (value === globalThis) writer.globals.reach(use);
}

/** The last resort for a package whose objects cannot work with its loaded code: all of it is copied, and so agrees. */
export function copyWholePackage(writer: Writer, site: Site): void {
  const owner = loadedPackage(site, writer.copiedPackages);
  if (owner && writer.options.purpose === 'call') writer.copiedPackages.add(owner.folder);
}
