// Which references can be trusted to lead to the same thing on the other side.
import { types } from 'node:util';
import { constructorOf } from '../base/objects.ts';
import { ScriptText } from '../closures/script-text.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import { isNativeSource, sourceOf } from '../syntax/analyse.ts';
import { lineageOf } from './lineage.ts';
import { packageOfScript } from './packages.ts';
import { locatorOf, referenceTo, type Reference } from './references.ts';

/** A variable that the package assigns to may hold something else on the other side. */
function passesChangingVariable({ from, step, place }: Reference): boolean {
  if (typeof step === 'object' && step && 'variable' in step && place) {
    const text = ScriptText.of(place.script);
    if (text.isAssignedLater(step.variable, text.startOf(place))) return true;
  }
  return 'owner' in from && passesChangingVariable(from);
}

const isApplications = (site: Site | undefined): boolean =>
  site !== undefined && site.file !== '' && !packageOfScript(site.script);

export const isApplicationsFunction = (value: unknown): boolean =>
  typeof value === 'function' && !types.isProxy(value) && isApplications(siteOf(value));

/** The application may have hung a function, a class or an instance of its own on a package or a built-in. */
function belongsToApplication(value: object | symbol): boolean {
  if (typeof value === 'symbol' || types.isProxy(value)) return false;
  const fn = typeof value === 'function' ? value : constructorOf(value);
  if (fn) return !isNativeSource(sourceOf(fn)) && isApplications(siteOf(fn));
  return lineageOf(Object.getPrototypeOf(value) as object | null).sites.some(isApplications);
}

/** A survey's ways hold in a fresh load. Here they may since have come to lead elsewhere. */
const surveyed = new Map<string, unknown>();

export const surveyedValueAt = (locator: string): unknown => surveyed.get(locator);

function locate(value: object | symbol, reference: Reference): string | null {
  const locator = locatorOf(reference);
  // Whatever stands in a standard global's place, such as a test runner's console, means the worker's own.
  const isFixed = locator.from === 'own' || (locator.from === 'global' && locator.steps.length <= 1);
  const isSound =
    isFixed || reference.index !== undefined || !(belongsToApplication(value) || passesChangingVariable(reference));
  if (!isSound) return null;
  const json = JSON.stringify(locator);
  if (reference.index) surveyed.set(json, value);
  return json;
}

/** The way to load `value` on the other side, as JSON, if it has a sound one. `copied` are the folders of packages that are not loaded. */
export function locatorFor(value: object | symbol, copied: ReadonlySet<string>): string | undefined {
  const reference = referenceTo(value);
  if (!reference || (reference.owner && copied.has(reference.owner))) return undefined;
  if (reference.locator === undefined) reference.locator = locate(value, reference);
  return reference.locator ?? undefined;
}
