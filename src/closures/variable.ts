import { isObject } from '../base/checks.ts';
import { learn } from '../base/learning.ts';
import { now } from '../base/time.ts';
import { findScope, readClosure, readVariable, UNINITIALISED, type ScopeSnapshot } from '../inspect/internals.ts';
import type { Script } from '../inspect/scripts.ts';
import { enableDebugger, isDebuggerWorthwhile } from '../inspect/session.ts';
import type { Cell } from '../syntax/factory.ts';
import { Changes, type Declaration } from '../syntax/outline.ts';
import { openVariable, readCell } from './cells.ts';
import { currentMoment, forgetAfterMoment, runningPositions, snapshotOf, type Forgetful } from './moment.ts';
import { ScriptText } from './script-text.ts';
import type { Site } from './sites.ts';

/** What is spent in one moment on making later ones faster. */
const MOST_INVESTED_MS = 10;
/** Code in other files can assign to what these hold. */
const OPEN_SCOPE = /^(With|Script)/;

/** What the last cell cost to open, which grows with the script. A variable is read again until it has cost as much. */
const openingMs = new WeakMap<Script, number>();
let invested = { moment: -1, ms: 0 };

function invest<T>(work: () => T): T | undefined {
  if (invested.moment !== currentMoment()) invested = { moment: currentMoment(), ms: 0 };
  if (invested.ms > MOST_INVESTED_MS) return undefined;
  const startedAt = now();
  const result = learn(work);
  invested.ms += now() - startedAt;
  return result;
}

/** One run of a scope, as all the functions that were made in it know it. */
export class Scope implements Forgetful {
  static readonly #byMark = new WeakMap<object, Scope>();
  /** A cell retains the inner scopes of the function that it was opened through, so only that function holds it. */
  readonly cells = new Map<string, WeakRef<Cell>>();
  snapshot: ScopeSnapshot | undefined;

  static of(mark: object): Scope {
    if (!this.#byMark.has(mark)) this.#byMark.set(mark, new Scope());
    return this.#byMark.get(mark)!;
  }

  forget(): void {
    this.snapshot = undefined;
  }
}

/**
 * A variable that a function has captured. It is read through the inspector at first. The outline of its file then shows
 * it to be a constant, which is never read again; or it may change, and is read through a cell once that is worth opening.
 */
export class Variable implements Forgetful {
  readonly name: string;
  /** Its scope's place, counted inwards from 0. */
  readonly depth: number;
  readonly isInModule: boolean;
  isConstant = false;
  /** Whether it has been seen with two values. */
  hasChanged = false;
  /** Set once it is known which other functions have the same scope. */
  scope: Scope | undefined;
  readonly #fn: object;
  readonly #site: Site;
  readonly #isOpenToOthers: boolean;
  #value: unknown;
  /** What was running when it was read, for as long as there is no outline to judge it by. */
  #running: number[] | undefined;
  #readIn = -1;
  /** On reading it again through the inspector. */
  #spentMs = 0;
  #awaitsOutline = false;
  /** `null`: it cannot be opened without a pause. */
  #cell: Cell | null | undefined;

  static constant(fn: object, site: Site, name: string, value: unknown): Variable {
    const variable = new Variable(fn, site, name, 0, { description: 'Closure', object: { [name]: value } });
    variable.isConstant = true;
    return variable;
  }

  constructor(fn: object, site: Site, name: string, depth: number, snapshot: ScopeSnapshot) {
    this.#fn = fn;
    this.#site = site;
    this.name = name;
    this.depth = depth;
    this.isInModule = snapshot.description === 'Module';
    this.#isOpenToOthers = OPEN_SCOPE.test(snapshot.description);
    if (this.isInModule) this.scope = Scope.of(site.script);
    const declaration = site.declarationOf(name, false);
    this.#take(snapshot, declaration);
    if (declaration) return;
    const text = ScriptText.ifWorthwhile(site.script);
    this.#awaitsOutline = text?.whenOutlined(() => this.#outlined()) ?? false;
    if (this.#awaitsOutline) this.#running = runningPositions();
  }

  /** As it is in this moment. */
  get value(): unknown {
    if (!this.isConstant && this.#readIn !== currentMoment()) this.#readAgain();
    return this.#value;
  }

  get isQuickToRead(): boolean {
    return this.isConstant || this.#findCell() !== undefined;
  }

  forget(): void {
    if (!this.isConstant && !this.#awaitsOutline) this.#value = undefined;
  }

  /** As it is now, even within a moment. */
  peek(): unknown {
    const cell = this.#findCell();
    return cell ? readCell(cell) : readVariable(this.#scopeIn(readClosure(this.#fn)!.scopes), this.name);
  }

  readScope(): ScopeSnapshot {
    return this.#scopeIn(snapshotOf(this.#fn)!.scopes);
  }

  /** Returns whether it could. */
  assign(value: unknown): boolean {
    const cell = this.#findCell() ?? this.#open(true);
    try {
      return cell !== undefined && Reflect.set(cell, 'v', value);
    } catch {
      // A constant, or an import.
      return false;
    }
  }

  #scopeIn(scopes: ScopeSnapshot[]): ScopeSnapshot {
    return scopes[findScope(scopes, this.name)] ?? scopes[scopes.length - 1 - this.depth]!;
  }

  #findCell(): Cell | undefined {
    return this.#cell ?? this.scope?.cells.get(this.name)?.deref();
  }

  #open(isNeeded: boolean): Cell | undefined {
    enableDebugger();
    const startedAt = now();
    const cell = openVariable(this.#fn, this.name, isNeeded);
    openingMs.set(this.#site.script, now() - startedAt);
    this.#cell = cell && Object.is(readCell(cell), isNeeded ? this.peek() : this.#value) ? cell : null;
    if (this.#cell) this.scope?.cells.set(this.name, new WeakRef(this.#cell));
    return this.#cell ?? undefined;
  }

  #hold(value: unknown): void {
    this.#value = value;
    this.#readIn = currentMoment();
    forgetAfterMoment(this);
  }

  /** A function that cannot wait, and is not on the stack, has returned, and so assigns to nothing more. */
  #judge({ changes, scope }: Declaration, running?: () => number[] | undefined): void {
    const hasItsValue = this.#value !== undefined && this.#value !== UNINITIALISED;
    const ownerHasReturned = (): boolean =>
      scope?.canWait === false && (running?.()?.every((at) => at < scope.start || at > scope.end) ?? false);
    const isFinal =
      changes === Changes.Never ||
      (changes === Changes.Once && hasItsValue) ||
      (changes <= Changes.ByOwner && ownerHasReturned());
    this.isConstant = isFinal && !this.#isOpenToOthers;
  }

  #take(snapshot: ScopeSnapshot, declaration: Declaration | undefined, running?: () => number[] | undefined): void {
    this.#hold(readVariable(snapshot, this.name));
    if (declaration) this.#judge(declaration, running);
    const markName = declaration?.scope?.mark;
    if (this.isConstant || this.scope || !markName || this.#isOpenToOthers) return;
    const mark = readVariable(snapshot, markName);
    if (isObject(mark)) this.scope = Scope.of(mark);
  }

  #outlined(): void {
    this.#awaitsOutline = false;
    const declaration = this.#site.declarationOf(this.name, false);
    if (declaration && !this.isConstant) this.#judge(declaration, () => this.#running);
    this.#running = undefined;
    if (this.#readIn !== currentMoment()) this.forget();
  }

  #readAgain(): void {
    const cell = this.#findCell();
    if (cell) return this.#hold(readCell(cell));
    const site = this.#site;
    if (this.#awaitsOutline) ScriptText.ifKnown(site.script)?.hurry();
    const declaration = site.declarationOf(this.name, false) ?? invest(() => site.declarationOf(this.name, true));
    if (this.isConstant) return;

    const startedAt = now();
    // The first time, this most often settles the variable for good.
    const snapshot = this.scope?.snapshot ?? (this.#spentMs === 0 ? learn(() => this.readScope()) : this.readScope());
    this.#take(snapshot, declaration, runningPositions);
    if (this.isConstant) return;
    if (this.scope && !this.scope.snapshot) {
      this.scope.snapshot = snapshot;
      forgetAfterMoment(this.scope);
    }
    const spentMs = now() - startedAt;
    this.#spentMs += spentMs;
    if (this.#cell === null || this.#awaitsOutline || !isDebuggerWorthwhile(spentMs)) return;
    if (this.#spentMs < (openingMs.get(site.script) ?? 0)) return;
    if (declaration) invest(() => this.#open(false));
    else if (!ScriptText.ifKnown(site.script)) invest(() => ScriptText.of(site.script));
  }
}
