import type { Debugger } from 'node:inspector';
import QuickLRU from 'quick-lru';
import { chores } from '../base/alarms.ts';
import { learn } from '../base/learning.ts';
import { now } from '../base/time.ts';
import { readSource, type Script } from '../inspect/scripts.ts';
import { isDebuggerOn } from '../inspect/session.ts';
import { workerDepth } from '../pipe/boot.ts';
import { Changes, findDeclaration, isStrictAt, outlineOf, type Outline } from '../syntax/outline.ts';
import {
  assignedPatterns,
  functionExpressionNames,
  isAllStrict,
  seemsAssigned,
  seemsConstant,
} from '../syntax/skim.ts';
import { collectOutlines, orderOutline, type OutlineOrder } from './outline-thread.ts';

/** Up to this length, parsing a file holds the thread for a few milliseconds. */
const SHORT_SOURCE = 16_000;
/** From this length, the first call is likely to wait for the outline, so it is begun at once. */
const BUNDLE = 250_000;

/** Reading this many variables again, through the inspector, costs about as much as parsing their file. */
const MANY_WAITING = 64;

const SLICE_MS = 5;
/** Until about then, the cores are better spent on starting the first call's worker. */
const FIRST_CALL_MS = 120;

const idleWork: (() => unknown)[] = [];

function doIdleWork(): void {
  for (const until = now() + SLICE_MS; idleWork.length > 0 && now() < until;) idleWork.shift()!();
  if (idleWork.length > 0) chores.after(1, doIdleWork);
}

function whenIdle(work: () => unknown): void {
  if (idleWork.push(work) === 1) chores.after(FIRST_CALL_MS, doIdleWork);
}

const timesAsked = new WeakMap<Script, number>();
const texts = new QuickLRU<number, ScriptText>({ maxSize: 500 });

/**
 * A script's source, and its outline once that has been made: of a short one between turns of the event loop, of a long one
 * by another thread, and of either at once if a snapshot cannot do without it.
 */
export class ScriptText {
  readonly #script: Script;
  readonly #source: string;
  #lineStarts: number[] | undefined;
  #patterns: string | undefined;
  #expressionNames: Map<string, number> | undefined;
  #isAllStrict: boolean | undefined;
  /** `null`: the source cannot be parsed. */
  #outline: Outline | null | undefined;
  #order: OutlineOrder | undefined;
  #isOrderSent = false;
  #waiting: (() => void)[] | undefined;

  /** Needs the debugger, unless it is known already. */
  static of(script: Script): ScriptText {
    if (!texts.has(script.id)) texts.set(script.id, new ScriptText(script, readSource(script)));
    return texts.get(script.id)!;
  }

  static ifKnown(script: Script): ScriptText | undefined {
    return texts.get(script.id);
  }

  /** For a variable that no outline has judged. Many of those are worth switching the debugger on for. */
  static ifWorthwhile(script: Script): ScriptText | undefined {
    const asked = (timesAsked.get(script) ?? 0) + 1;
    timesAsked.set(script, asked);
    // A worker makes no outlines ahead of need.
    const isMany = asked > MANY_WAITING && workerDepth() === 0;
    return isDebuggerOn() || isMany ? this.of(script) : this.ifKnown(script);
  }

  private constructor(script: Script, source: string) {
    this.#script = script;
    this.#source = source;
    this.#isAllStrict = script.isModule || isAllStrict(source);
    // In a worker, a thread would be taken for something that a block had left behind.
    if (workerDepth() > 0) return;
    this.#waiting = [];
    if (source.length <= SHORT_SOURCE) whenIdle(() => this.#demand());
    else this.#orderOutline();
  }

  #orderOutline(): void {
    const source = this.#source;
    const order: OutlineOrder = { source, isModule: this.#script.isModule, done: (outline) => this.#settle(outline) };
    this.#order = order;
    if (this.isBundle) this.#sendOrder();
    else whenIdle(() => this.#sendOrder());
  }

  #sendOrder(): void {
    if (!this.#order || this.#isOrderSent) return;
    this.#isOrderSent = true;
    orderOutline(this.#order);
  }

  get isBundle(): boolean {
    return this.#source.length >= BUNDLE;
  }

  /** The outline, if it is there already; or, with `mayParse`, if it can be had in a few milliseconds. */
  peek(mayParse: boolean): Outline | null | undefined {
    if (this.#order) collectOutlines();
    return mayParse && this.#source.length <= SHORT_SOURCE ? this.#demand() : this.#outline;
  }

  /** Returns false, and never calls `listener`, unless the outline is on its way. */
  whenOutlined(listener: () => void): boolean {
    if (this.#waiting?.length === MANY_WAITING) this.#sendOrder();
    return this.#waiting?.push(listener) !== undefined;
  }

  /** A variable that waits for the outline is about to be read again. Under load, this thread may not be idle for a long time. */
  hurry(): void {
    if (this.#waiting && this.#waiting.length > MANY_WAITING) this.#demand();
  }

  /** V8 places a function at its parameters, and a class at its constructor's. */
  startOf({ location, source }: { location: Debugger.Location; source: string }): number {
    const index = this.#indexOf(location);
    const start = this.#source.lastIndexOf(source, index);
    return start < 0 ? index : start;
  }

  #indexOf({ lineNumber, columnNumber = 0 }: Debugger.Location): number {
    const line = lineNumber - this.#script.startLine;
    if (line === 0) return columnNumber - this.#script.startColumn;
    this.#lineStarts ??= Array.from(
      this.#source.matchAll(/\r\n?|[\n\u2028\u2029]/g),
      (end) => end.index + end[0].length,
    );
    return (this.#lineStarts[line - 1] ?? 0) + columnNumber;
  }

  isStrictAt(index: number): boolean {
    if (this.#isAllStrict !== undefined) return this.#isAllStrict;
    const outline = this.#demand();
    return outline !== null && isStrictAt(outline, index);
  }

  /** Inside a function expression its name means itself; inside a declaration, the variable around it. */
  startsFunctionExpression(index: number): boolean {
    return this.#demand()?.namedExpressions.has(index) ?? false;
  }

  /** Whether `name`, at `index`, is that of a function expression around it. */
  namesFunctionExpression(name: string, index: number): boolean {
    if (!((this.#expressionNames ??= functionExpressionNames(this.#source)).get(name)! < index)) return false;
    const outline = this.#demand();
    return (outline && findDeclaration(outline, name, index))?.scope?.isFunctionName ?? false;
  }

  /** A bundler refuses code that assigns to a constant. */
  isConstant(name: string, index: number): boolean {
    if (this.isBundle || !seemsConstant(name, this.#source)) return false;
    const outline = this.#demand();
    return (outline && findDeclaration(outline, name, index))?.scope?.assignedConstants?.includes(name) ?? false;
  }

  /** Whether some function assigns to the variable that `name` means at `index`, so that it changes after its module has run. */
  isAssignedLater(name: string, index: number): boolean {
    if (this.peek(false) === undefined) {
      if (!seemsAssigned(name, this.#source, (this.#patterns ??= assignedPatterns(this.#source)))) return false;
    }
    const outline = this.#demand();
    if (!outline) return false;
    const declaration = findDeclaration(outline, name, index);
    return declaration ? declaration.changes === Changes.ByInner : outline.assignedOutside.has(name);
  }

  #demand(): Outline | null {
    if (this.#order) learn(() => collectOutlines(this.#order));
    if (this.#outline === undefined) this.#settle(learn(() => outlineOf(this.#source, this.#script.isModule)));
    return this.#outline!;
  }

  #settle(outline: Outline | null | undefined): void {
    const waiting = this.#waiting ?? [];
    this.#outline ??= outline;
    this.#order = this.#waiting = undefined;
    for (const listener of waiting) listener();
  }
}
