import type { Debugger } from 'node:inspector';
import QuickLRU from 'quick-lru';
import { WORKER_SCRIPT } from '../base/stacks.ts';
import { readClosure, type ScopeSnapshot } from '../inspect/internals.ts';
import { fileOrHere } from '../inspect/modules.ts';
import { indexIn, outlineOf, scriptById, type Script } from '../inspect/scripts.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import type { RecipeHead } from '../pipe/tape.ts';
import { analyse, sourceOf, type Syntax } from '../syntax/analyse.ts';
import { writeFactory } from '../syntax/factory.ts';
import { packageOf, type Package } from '../packages/packages.ts';

/** A place in the code that makes functions. All that it makes share what is known here. */
export class Site {
  readonly script: Script;
  readonly location: Debugger.Location;
  readonly package: Package | undefined;
  readonly source: string;
  /** Set once it is known that no free name is a variable, so that there is nothing to read. */
  capturesNothing = false;
  #syntax: Syntax | undefined;
  #strict: boolean | undefined;
  #isDeclaration: boolean | undefined;
  #reassigned: Map<string, boolean> | undefined;
  readonly #recipes = new Map<string, string>();

  constructor(source: string, script: Script, location: Debugger.Location, strict?: boolean) {
    this.source = source;
    this.script = script;
    this.location = location;
    this.package = packageOf(script.file);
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
    const start = (): number => indexIn(this.script, this.location) - this.syntax!.anchor;
    return (this.#isDeclaration ??= !outlineOf(this.script).startsFunctionExpression(start()));
  }

  mayReassign(name: string): boolean {
    if (!(this.#reassigned ??= new Map()).has(name)) {
      this.#reassigned.set(name, outlineOf(this.script).reassigns(name, indexIn(this.script, this.location)));
    }
    return this.#reassigned.get(name)!;
  }

  recipe(variables: string[], cells?: Set<string>): string {
    const key = cells ? `${variables.join()};${[...cells].join()}` : variables.join();
    let recipe = this.#recipes.get(key);
    if (recipe === undefined) this.#recipes.set(key, (recipe = this.#writeRecipe(variables, cells)));
    return recipe;
  }

  #writeRecipe(variables: string[], cells: Set<string> | undefined): string {
    const syntax = this.syntax!;
    const { script, location } = this;
    this.#strict ??=
      script.isModule ||
      syntax.kind === 'class' ||
      (syntax.mindsStrictMode && outlineOf(script).isStrictAt(indexIn(script, location)));
    const { code, lead } = writeFactory(syntax, { variables, cells, strict: this.#strict });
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

/** Gives `undefined` for a native or bound function, and where there is no inspector. */
export function readFunction(fn: object): { site: Site; scopes: ScopeSnapshot[] } | undefined {
  let site = byFunction.get(fn);
  if (site?.capturesNothing) return { site, scopes: [] };
  const closure = inspectorRefusal() ? undefined : readClosure(fn);
  if (!closure) return undefined;
  if (!site) {
    const { location } = closure;
    const key = `${location.scriptId}:${location.lineNumber}:${location.columnNumber}`;
    site = byLocation.get(key);
    if (!site) byLocation.set(key, (site = new Site(sourceOf(fn), scriptById(location.scriptId), location)));
    byFunction.set(fn, site);
  }
  return { site, scopes: closure.scopes };
}

export function siteOf(fn: object): Site | undefined {
  return byFunction.get(fn) ?? readFunction(fn)?.site;
}
