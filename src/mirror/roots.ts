// Which of the things that a block reaches have been reached before. These are only guesses at what is worth keeping: whatever
// they miss is copied for the one call, and is just as right.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { origins } from '../base/made.ts';
import { findMember, isModuleLike, ownValue } from '../base/objects.ts';
import { NO_HOLDER, Trail, type Key } from '../capture/trail.ts';
import { closureOf, type Closure } from '../closures/closure.ts';
import { isOwnCode } from '../closures/own-code.ts';
import { ScriptText } from '../closures/script-text.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import { isDevelopmentLoader } from '../packages/bundlers.ts';
import { lineageOf } from '../packages/lineage.ts';
import { packageOfScript } from '../packages/packages.ts';
import { referenceTo } from '../packages/references.ts';
import { builtinState } from '../survey/builtin-state.ts';
import { receiverUse } from '../syntax/analyse.ts';
import { newUse, WHOLE, type Use } from '../syntax/use.ts';
import type { BaselineRef } from './baseline.ts';

const MOST_VISITS = 48;
const MOST_USES = 256;
const MOST_MEMBERS = 16;
const MOST_STUMBLES = 3;
const MOST_STRIKES = 12;

/** A function that is itself the block is checked as such, so it has a history of its own for that. */
const AS_BLOCK: Use = { ...newUse(), whole: true };

/** Additions to built-ins go in any baseline. This is a root for a call that would have none. */
const FOR_ADDITIONS = Object.freeze({});

/** What calls have done with one value, as far as one use of it reaches. It holds none of the application's objects. */
export class History {
  readonly use: Use;
  /** That of another use of the same value. */
  next: History | undefined;
  /** The number of the last call that reached it. */
  lastCall = 0;
  /** How much calls have written that a new baseline with this root might have spared them. */
  debt = 0;
  baselines: BaselineRef[] | undefined;
  #stumbles = 0;
  #strikes = 0;
  #callsToSitOut = 0;

  constructor(use: Use, next: History | undefined) {
    this.use = use;
    this.next = next;
  }

  /** A baseline with this root was soon of no use. That happens once or twice to any, while the application warms up. */
  stumble(): void {
    if (++this.#stumbles > MOST_STUMBLES) this.strike();
  }

  /** It cannot be kept. It is tried again, ever more seldom. */
  strike(): void {
    this.#callsToSitOut = 2 ** (2 + (this.#strikes = Math.min(this.#strikes + 2, MOST_STRIKES)));
  }

  /** Returns whether it may be kept. */
  visit(call: number, isLasting: boolean): boolean {
    const isRepeated = isLasting || this.lastCall > 0;
    this.lastCall = call;
    return this.#callsToSitOut-- <= 0 && isRepeated;
  }
}

export interface Root {
  value: object;
  use: Use;
  key: Key;
  history: History;
  /** The number of the call that reached it before this one. */
  previousCall: number;
}

/** Most values have one use, and most histories are of values that are never seen again, so they are a mere chain. */
const histories = new WeakMap<object, History>();

function historyOf(value: object, use: Use): History {
  const first = histories.get(value);
  let history = first;
  for (let length = 1; history && history.use !== use; history = history.next, length++) {
    if (length === MOST_USES) history.next = undefined;
  }
  if (!history) histories.set(value, (history = new History(use, first)));
  return history;
}

const visitedSites = new WeakSet<Site>();

type Visit = (value: unknown, use: Use, key: Key, isLasting?: boolean) => void;

function applicationsClosure(fn: object): Closure | undefined {
  const site = siteOf(fn);
  if (!site || site.isNodes || packageOfScript(site.script) || isOwnCode(fn, site)) return undefined;
  return site.syntax && !site.syntax.usesEval ? closureOf(fn) : undefined;
}

function visitVariables(closure: Closure, isBlock: boolean, visit: Visit): void {
  const { free, thisUse } = closure.site.syntax!;
  const mayGuess = !visitedSites.has(closure.site) && (ScriptText.ifKnown(closure.site.script)?.isBundle ?? false);
  visitedSites.add(closure.site);
  for (const { name, use } of free) {
    const variable = closure.variables.get(name);
    // At a place's first call there is only a guess to go by. In a bundle, a good one spares the second call much.
    const isLasting =
      mayGuess && variable !== undefined && (variable.depth === 0 || variable.depth < closure.scopeCount - 1);
    visit(variable?.value, use, { variable: name }, isLasting);
  }
  if (closure.usesOuterThis) visit(closure.readReceiver(isBlock)?.value, thisUse!, { variable: 'this' });
}

function visitMembers(object: object, use: Use, visit: Visit): void {
  if (Array.isArray(object) || ArrayBuffer.isView(object) || isModuleLike(object)) return;
  const prototype = Object.getPrototypeOf(object) as object | null;
  const { base, branded } = lineageOf(prototype);
  const needsClass = use.whole || branded.length > 0;
  if (base === 'Object' && needsClass && prototype && !referenceTo(prototype)) visit(prototype, WHOLE, undefined);
  if (base === 'Object' && use.whole)
    for (const key of Object.keys(object).slice(0, MOST_MEMBERS)) visit(ownValue(object, key), WHOLE, key);
  for (const [key, member] of use.whole ? [] : use.members) {
    const found = findMember(object, key);
    if (typeof found !== 'object') continue;
    if (found.isOwn || (base === 'Object' && !needsClass)) visit(found.descriptor.value, member, key);
    if (member.called) visit(object, receiverUse(found.descriptor.value), undefined);
  }
}

/** Looks through what is new in this call, a short way, and stops at each value that is not. */
export function findRoots(block: object, call: number): Root[] {
  const roots: Root[] = [];
  const trail = new Trail();
  const queue: [object, Use, boolean][] = [];
  let holder = NO_HOLDER;
  const visit: Visit = (value, use, key, isLasting = false) => {
    if (!isObject(value) || queue.length === MOST_VISITS || (!use.whole && use.members.size === 0)) return;
    queue.push([value, use, isLasting]);
    trail.add(holder, key);
  };
  visit(block, AS_BLOCK, undefined);
  if (builtinState().changedHolders().size > 0) visit(FOR_ADDITIONS, WHOLE, undefined, true);
  for (const [index, [value, use, isLasting]] of queue.entries()) {
    const history = historyOf(value, use);
    const previousCall = history.lastCall;
    if (previousCall === call || origins.has(value)) continue;
    holder = index;
    if (history.visit(call, isLasting)) roots.push({ value, use, key: trail.keyFor(index), history, previousCall });
    else if (types.isProxy(value) || referenceTo(value) || isDevelopmentLoader(value)) continue;
    else if (typeof value !== 'function') visitMembers(value, use, visit);
    else {
      const closure = applicationsClosure(value);
      if (!closure) continue;
      trail.locate(index, closure.site);
      visitVariables(closure, value === block, visit);
    }
  }
  return roots;
}
