// A bundler puts hardstop in the application's own script, where its insides look like any other code. They must never be
// copied, and above all never probed while they are doing the probing.
import { basename } from 'node:path';
import { readVariable, type ScopeSnapshot } from '../inspect/internals.ts';
import { box, post } from '../inspect/session.ts';
import { snapshotOf } from './moment.ts';
import { siteOf, type Site } from './sites.ts';

const verdicts = new WeakMap<Site, boolean>();

export function isOwnCode(fn: object, site: Site): boolean {
  if (site.script.id !== siteOf(post)?.script.id) return false;
  if (basename(site.file) === 'library.cjs') return true;
  if (!verdicts.has(site)) {
    // The outermost scope is the bundle's, which the application shares.
    const holdsBox = (scope: ScopeSnapshot): boolean =>
      Object.keys(scope.object).some((name) => readVariable(scope, name) === box);
    verdicts.set(site, snapshotOf(fn)!.scopes.slice(0, -1).some(holdsBox));
  }
  return verdicts.get(site)!;
}
