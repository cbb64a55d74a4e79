// The packages that a function imports or requires by name, as far as the application has loaded them too.
import type { Site } from '../closures/sites.ts';
import { scriptsMatching, type Script } from '../inspect/scripts.ts';
import { enableDebugger } from '../inspect/session.ts';
import { packageOfScript } from './packages.ts';

const BARE_SPECIFIER = /\b(?:import|require)\s*\(\s*['"`]((?:@[\w.-]+\/)?\w[\w.-]*)(?=['"`/])/g;

const found = new WeakMap<Site, Script[]>();

/** One script of each. */
export function importedBy(site: Site): Script[] {
  if (!found.has(site)) {
    const isApplications = !packageOfScript(site.script);
    const names = new Set(Array.from(isApplications ? site.source.matchAll(BARE_SPECIFIER) : [], ([, name]) => name!));
    const packages = [...names].filter((name) => !process.getBuiltinModule(name));
    if (packages.length > 0) enableDebugger();
    const firstOf = (name: string): Script[] =>
      scriptsMatching(`/node_modules/${name}/`)
        .sort((one, other) => depthOf(one) - depthOf(other))
        .slice(0, 1);
    found.set(site, packages.flatMap(firstOf));
  }
  return found.get(site)!;
}

/** Another package may have a version of its own, further down. */
const depthOf = ({ file }: Script): number => file.split('node_modules').length;
