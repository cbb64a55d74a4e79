// The inspector copies every scope around a function that it reads, and a large bundle's takes milliseconds. A block from such a
// place is entered instead, and asked for just the variables that it names.
import QuickLRU from 'quick-lru';
import { now } from '../base/time.ts';
import { enterAndLocate } from '../inspect/frames.ts';
import { findScope, readVariable, type ScopeSnapshot } from '../inspect/internals.ts';
import { isDebuggerWorthwhile } from '../inspect/session.ts';
import { sourceOf } from '../syntax/analyse.ts';
import { opensDirectly } from './cells.ts';
import { adoptClosure, isClosureKnown } from './closure.ts';
import { snapshotOf } from './moment.ts';
import { siteOf, type Site } from './sites.ts';

/** From this many variables, copying them costs more than entering the block does. */
const CROWD = 4000;

/** What is the same for all the blocks that one site makes. */
interface Layout {
  site: Site;
  scopes: { description: string; names: string[] }[];
  globals: string[];
  expression: string;
  /** What entering one of them gives as its place. Another site may have the same source. */
  place?: string;
  /** What the last whole read took. */
  readMs: number;
}

type Entered = [variables: ScopeSnapshot['object'], receiver: unknown];

const layoutsBySource = new QuickLRU<string, Layout>({ maxSize: 500 });
const judged = new WeakSet<Site>();

function layoutOf(site: Site, scopes: ScopeSnapshot[]): Layout | undefined {
  const { syntax } = site;
  if (!syntax || syntax.ownName || syntax.usesEval || !syntax.hasSimpleParameters || syntax.declaresClass) return;
  if (syntax.class || !syntax.free.every(({ name }) => opensDirectly(syntax, name))) return;
  // What a `with` holds differs from run to run.
  if (scopes.some(({ description }) => description.startsWith('With'))) return;
  if (scopes.reduce((sum, { object }) => sum + Object.keys(object).length, 0) < CROWD) return;
  const names = syntax.free.map(({ name }) => name);
  const namesAt = (index: number): string[] => names.filter((name) => findScope(scopes, name) === index);
  const receiver = syntax.kind === 'arrow' && syntax.thisUse ? 'this' : '';
  return {
    site,
    scopes: scopes.map(({ description }, index) => ({ description, names: namesAt(index) })),
    globals: namesAt(-1),
    expression: `[{${names.map((name) => `get ${name}(){return ${name}}`).join()}},${receiver}]`,
    readMs: 0,
  };
}

/** Returns false if a name that was a global is none here, as when an `eval` has declared it. */
function adopt(block: object, { site, scopes, globals }: Layout, [object, receiver]: Entered): boolean {
  const named = { description: '', object };
  const isGlobal = (name: string): boolean =>
    name in globalThis && Object.is(readVariable(named, name), Reflect.get(globalThis, name));
  if (!globals.every(isGlobal)) return false;
  const snapshots = scopes.map(({ description, names }) => {
    const own = Object.create(null) as ScopeSnapshot['object'];
    for (const name of names) own[name] = readVariable(named, name);
    return { description, object: own };
  });
  adoptClosure(block, site, snapshots, { value: receiver });
  return true;
}

/** Learns the block's site and variables, in whichever way is cheaper. */
export function readBlock(block: object): void {
  if (isClosureKnown(block)) return;
  const layout = layoutsBySource.size > 0 ? layoutsBySource.get(sourceOf(block)) : undefined;
  const entered = layout && isDebuggerWorthwhile(layout.readMs) ? enterAndLocate(block, layout.expression) : undefined;
  if (entered && entered.place === layout!.place && adopt(block, layout!, entered.value as Entered)) return;

  const startedAt = now();
  const site = siteOf(block);
  if (site && site === layout?.site) Object.assign(layout, { place: entered?.place, readMs: now() - startedAt });
  if (!site || judged.has(site)) return;
  judged.add(site);
  const learnt = layoutOf(site, snapshotOf(block)!.scopes);
  if (learnt) layoutsBySource.set(site.source, learnt);
}
