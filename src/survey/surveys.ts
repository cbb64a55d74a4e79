// Each package is surveyed once, when a call first reaches it, and again if the application later loads more of its modules.
import { learn, notePackageLearnt } from '../base/learning.ts';
import { siteOf } from '../closures/sites.ts';
import { hostRequire, importSync } from '../inspect/modules.ts';
import { takeStep } from '../inspect/steps.ts';
import type { Script } from '../inspect/scripts.ts';
import { post } from '../inspect/session.ts';
import { packageOfScript, type Package } from '../packages/packages.ts';
import type { Step } from '../pipe/tape.ts';
import { PackageState } from './package-state.ts';
import { Pairing } from './pairing.ts';
import type { ModuleName } from './picture.ts';
import { nameOfPackage, warnOfState } from './state.ts';
import { Survey } from './survey-thread.ts';

const MOST_SURVEYS_OF_A_PACKAGE = 8;

export interface SurveyOptions {
  mayLoadAddons: boolean;
  /** Whether a module that was loaded after the last survey is worth another. */
  mayRepeat: boolean;
  /** Throws if there is no more time. The next call goes on from there. */
  checkTime(): void;
}

interface History {
  count: number;
  /** `null`: it cannot be surveyed. */
  state?: PackageState | null;
  /** The scripts that it had at the last survey. */
  scripts: Set<number>;
  pending?: Survey | undefined;
}

const histories = new Map<Package, History>();
/** For the scripts of other packages that a survey has gone through. */
const byScript = new Map<number, PackageState>();

function start({ from, module }: ModuleName, steps: Step[]): unknown {
  const root =
    from === 'global' ? globalThis : from === 'import' ? importSync(module) : hostRequire().cache[module]?.exports;
  return steps.reduce<unknown>((value, step) => takeStep(value, step), root);
}

function survey(owner: Package, history: History, { mayLoadAddons, checkTime }: SurveyOptions): void {
  const { folder } = owner;
  history.pending ??= new Survey(() => {
    const { scripts, modules } = owner.listModules();
    for (const { id } of scripts) history.scripts.add(id);
    return { folder, modules, mayLoadAddons };
  });
  const picture = history.pending.wait(checkTime);
  history.pending = undefined;
  history.count++;
  notePackageLearnt();
  if (typeof picture === 'string') {
    history.state ??= null;
    // A package with no module that loads in one step is copied, state and all.
    return picture === '' ? undefined : warnOfState(nameOfPackage(folder), picture);
  }
  const state = new PackageState(folder, new Pairing(picture, folder, start));
  if (history.state) history.state.successor = state;
  history.state = state;
  for (const id of state.scripts) if (!byScript.has(id)) byScript.set(id, state);
}

export function latestOf(state: PackageState): PackageState {
  return state.successor ? latestOf(state.successor) : state;
}

/** The survey, if there has been one, that tells about this script of the package. */
export function knownStateOf(owner: Package, script: Script | undefined): PackageState | undefined {
  const state = histories.get(owner)?.state ?? (script && byScript.get(script.id));
  return state && latestOf(state);
}

/** Gives `undefined` for a package that cannot be surveyed. */
export function stateOf(owner: Package, script: Script | undefined, options: SurveyOptions): PackageState | undefined {
  // hardstop's integrations make blocks too. Its own state is each thread's own.
  if (owner === packageOfScript(siteOf(post)!.script)) return undefined;
  if (!histories.has(owner) && script && byScript.has(script.id)) return knownStateOf(owner, script);
  const history = histories.get(owner) ?? { count: 0, scripts: new Set<number>() };
  histories.set(owner, history);
  const isNewModule = script !== undefined && !history.scripts.has(script.id) && owner.isModule(script);
  const mayRepeat = options.mayRepeat && history.state && history.count < MOST_SURVEYS_OF_A_PACKAGE;
  if (history.pending || history.state === undefined || (isNewModule && mayRepeat))
    learn(() => survey(owner, history, options));
  return history.state ?? undefined;
}
