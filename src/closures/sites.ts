import type { Debugger } from 'node:inspector';
import QuickLRU from 'quick-lru';
import { WORKER_SCRIPT } from '../base/stacks.ts';
import { fileOrHere } from '../inspect/modules.ts';
import { scriptById, type Script } from '../inspect/scripts.ts';
import type { RecipeHead } from '../pipe/tape.ts';
import { analyse, sourceOf, type Syntax } from '../syntax/analyse.ts';
import { writeFactory, type FactoryPlan } from '../syntax/factory.ts';
import { Changes, findDeclaration, type Declaration } from '../syntax/outline.ts';
import { snapshotOf } from './moment.ts';
import { ScriptText } from './script-text.ts';

/** The parameters of the function that Node wraps around a CommonJS file. */
const WRAPPER_PARAMETERS = new Set(['exports', 'require', 'module', '__filename', '__dirname']);

/** A place in the code that makes functions. All that it makes share what is known here. */
export class Site {
  readonly script: Script;
  readonly location: Debugger.Location;
  readonly source: string;
  #syntax: Syntax | undefined;
  #strict: boolean | undefined;
  #isDeclaration: boolean | undefined;
  readonly #assignedLater = new Map<string, boolean>();
  readonly #constants = new Map<string, boolean>();
  readonly #enclosing = new Map<string, boolean>();
  readonly #declarations = new Map<string, Declaration>();
  readonly #recipes = new Map<string, string>();

  constructor(source: string, script: Script, location: Debugger.Location, strict?: boolean) {
    this.source = source;
    this.script = script;
    this.location = location;
    this.#strict = strict;
  }

  get isNodes(): boolean {
    return this.script.name.startsWith('node:') || this.script.name === WORKER_SCRIPT;
  }

  get file(): string {
    return this.script.file;
  }

  get line(): number {
    return this.location.lineNumber;
  }

  get syntax(): Syntax | undefined {
    return (this.#syntax ??= analyse(this.source));
  }

  /** Whether the function's own name means a variable around it. */
  isDeclaration(): boolean {
    const text = (): ScriptText => ScriptText.of(this.script);
    return (this.#isDeclaration ??= !text().startsFunctionExpression(text().startOf(this)));
  }

  /** Whether any function assigns to the variable of this name. It may have to parse the whole file. */
  isAssignedLater(name: string): boolean {
    if (!this.#assignedLater.has(name)) {
      const text = ScriptText.of(this.script);
      this.#assignedLater.set(name, text.isAssignedLater(name, text.startOf(this)));
    }
    return this.#assignedLater.get(name)!;
  }

  /** Whether the variable of this name is a `const` or an import. */
  isDeclaredConstant(name: string): boolean {
    if (!this.#constants.has(name)) {
      const text = ScriptText.of(this.script);
      this.#constants.set(name, text.isConstant(name, text.startOf(this)));
    }
    return this.#constants.get(name)!;
  }

  /** Whether this name means a function expression around the function. Without `isLikely`, only a text at hand is asked. */
  namesEnclosingFunction(name: string, isLikely: boolean): boolean {
    if (!this.#enclosing.has(name)) {
      const text = isLikely ? ScriptText.of(this.script) : ScriptText.ifKnown(this.script);
      if (!text || (text.isBundle && !isLikely)) return false;
      this.#enclosing.set(name, text.namesFunctionExpression(name, text.startOf(this)));
    }
    return this.#enclosing.get(name)!;
  }

  /** Gives `undefined` for as long as the file has no outline. With `mayParse`, a short file is given one. */
  declarationOf(name: string, mayParse: boolean): Declaration | undefined {
    if (this.#declarations.has(name)) return this.#declarations.get(name);
    const text = ScriptText.ifKnown(this.script);
    const outline = text?.peek(mayParse);
    if (outline === undefined) return undefined;
    const isFixed = this.file !== '' && WRAPPER_PARAMETERS.has(name) && outline?.assignedOutside.has(name) === false;
    const declaration = (outline && findDeclaration(outline, name, text!.startOf(this))) ?? {
      changes: isFixed ? Changes.Never : Changes.ByOthers,
    };
    this.#declarations.set(name, declaration);
    return declaration;
  }

  recipe(plan: Omit<FactoryPlan, 'strict'>): string {
    const { variables, cells, changing, isOwnReceiver, autoCheck } = plan;
    if (isOwnReceiver) return this.#writeRecipe(plan);
    const isPlain = !cells && !changing && !autoCheck;
    const key = isPlain
      ? variables.join()
      : [variables, [...(cells ?? [])], [...(changing ?? [])], autoCheck].join(';');
    let recipe = this.#recipes.get(key);
    if (recipe === undefined) this.#recipes.set(key, (recipe = this.#writeRecipe(plan)));
    return recipe;
  }

  #isStrict(): boolean {
    const { kind, mindsStrictMode } = this.syntax!;
    if (this.script.isModule || kind === 'class') return true;
    if (!mindsStrictMode) return false;
    const text = ScriptText.of(this.script);
    return text.isStrictAt(text.startOf(this));
  }

  #writeRecipe(plan: Omit<FactoryPlan, 'strict'>): string {
    const syntax = this.syntax!;
    const { script, location } = this;
    const { code, lead } = writeFactory(syntax, { ...plan, strict: (this.#strict ??= this.#isStrict()) });
    const linesBefore = syntax.source.slice(0, syntax.anchor).split('\n').length - 1;
    const head: RecipeHead = {
      kind: syntax.kind,
      script: script.name,
      line: location.lineNumber - linesBefore,
      column: (linesBefore > 0 ? 0 : (location.columnNumber ?? 0) - syntax.anchor) - lead,
      file: syntax.usesImport ? fileOrHere(script.file) : undefined,
      derived: syntax.class?.derived,
    };
    return `${JSON.stringify(head)}\n${code}`;
  }
}

const byLocation = new QuickLRU<string, Site>({ maxSize: 5000 });
const byFunction = new WeakMap<object, Site>();

export const noteSite = (fn: object, site: Site): void => void byFunction.set(fn, site);

/** Gives `undefined` for a native or bound function, and where there is no inspector. */
export function siteOf(fn: object): Site | undefined {
  let site = byFunction.get(fn);
  const location = site ? undefined : snapshotOf(fn)?.location;
  if (!location) return site;
  const key = `${location.scriptId}:${location.lineNumber}:${location.columnNumber}`;
  site = byLocation.get(key);
  if (!site) byLocation.set(key, (site = new Site(sourceOf(fn), scriptById(location.scriptId), location)));
  byFunction.set(fn, site);
  return site;
}
