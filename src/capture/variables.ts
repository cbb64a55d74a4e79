// Each copied function gets variables of its own, except where one is assigned to and others see it too: see shared-cells.ts.
import { isObject } from '../base/checks.ts';
import { madeBy } from '../base/made.ts';
import { opensDirectly } from '../closures/cells.ts';
import type { Closure } from '../closures/closure.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import type { Variable } from '../closures/variable.ts';
import { UNINITIALISED } from '../inspect/internals.ts';
import { fileOrHere, importMetaFor, viteImporterFor } from '../inspect/modules.ts';
import { locatorFor } from '../packages/locators.ts';
import { loadedPackage } from '../packages/owners.ts';
import { packageOfScript } from '../packages/packages.ts';
import { findLoadedSharer } from '../packages/variables.ts';
import { Op } from '../pipe/tape.ts';
import { knownStateOf } from '../survey/surveys.ts';
import type { FreeName } from '../syntax/analyse.ts';
import { NOTHING, type Use } from '../syntax/use.ts';
import { copyWholePackage } from './reference-writer.ts';
import { SharedCells, type Binding } from './shared-cells.ts';
import type { Writer } from './writer.ts';

const FEW_ACCESSORS = 16;

export interface CopiedFunction {
  closure: Closure;
  id: number;
  bindings: Binding[];
  /** Where its recipe stands on the tape. */
  recipeAt: number;
  isOwnReceiver: boolean;
}

/** A loader's stand-ins for `import` work only within that loader, so they are replaced, not copied. */
function replaceLoaderName({ name, use }: FreeName, site: Site): object | undefined {
  if (name === '__vite_ssr_dynamic_import__') return madeBy(viteImporterFor, [fileOrHere(site.file)], () => undefined);
  if (name === '__vite_ssr_import_meta__' && !use.members.has('env'))
    return madeBy(importMetaFor, [fileOrHere(site.file)], {});
  return undefined;
}

/** A surveyed package's variables cross with the rest of its state. */
function isSurveyed({ script }: Site): boolean {
  return knownStateOf(packageOfScript(script)!, script) !== undefined;
}

/** The copy of a constant is one too, so that assigning to it throws. To ask that of a package would take a parse of its file. */
const assignsToConstant = ({ site, variables }: Closure, name: string): boolean =>
  variables.has(name) && !packageOfScript(site.script) && site.isDeclaredConstant(name);

/** A bundled package is copied like any code. With the caller's random bytes, each call would make the caller's next ids. */
function noteRandomPool(writer: Writer, { closure, variable }: Binding, value: unknown): void {
  if (!ArrayBuffer.isView(value) || !closure.site.syntax!.randomPools.includes(variable.name)) return;
  writer.tape.push(Op.Step, 'randomPool', 1);
  writer.write(value);
}

/** Gives the kept copy of a variable the value that it has now. A copy that was declared a constant cannot take it. */
function reassign(writer: Writer, id: number, binding: Binding, use: Use): boolean {
  const { variable, cell, isAssignable } = binding;
  variable.hasChanged = true;
  if (!(cell ?? isAssignable) || variable.value === UNINITIALISED) return false;
  writer.tape.push(Op.Step, 'assign', 2);
  if (cell) writer.write(cell);
  else writer.make({}, undefined, 'variableOf', [writer.values[id], variable.name]);
  writer.write(variable.value, { variable: variable.name }, use);
  noteRandomPool(writer, binding, variable.value);
  return true;
}

export class Variables {
  /** Getters and setters, which may come back in a result although other functions may not. */
  readonly accessors = new Set<object>();
  /** The methods that came into being with a copied class. */
  readonly members = new Map<object, [type: object, ...place: unknown[]]>();
  readonly cells: SharedCells;
  readonly #functions: CopiedFunction[] = [];
  readonly #accessorCounts = new Map<Site, number>();
  /** The cells that stand for variables of loaded packages. */
  readonly #packageCells = new Map<string, object>();
  readonly #writer: Writer;

  constructor(writer: Writer) {
    this.#writer = writer;
    this.cells = new SharedCells(writer, writer.options.kept?.variables.cells);
  }

  add(closure: Closure, id: number, recipeAt: number, isOwnReceiver: boolean): CopiedFunction {
    const copied = { closure, id, bindings: [], recipeAt, isOwnReceiver };
    this.#functions.push(copied);
    return copied;
  }

  /** Whether it is one of many getters or setters from one place, as a package makes for each member that it builds lazily. */
  isMassProduced({ fn, site }: Closure): boolean {
    if (!this.accessors.has(fn) || site.syntax!.kind !== 'method') return false;
    const count = (this.#accessorCounts.get(site) ?? 0) + 1;
    this.#accessorCounts.set(site, count);
    return count > FEW_ACCESSORS;
  }

  /** The kept ones too. */
  copiedFunctions(): object[] {
    const kept = this.#writer.options.kept?.variables.copiedFunctions() ?? [];
    return [...this.#functions.map(({ closure }) => closure.fn), ...kept];
  }

  /** Writes what one of a function's free names stands for. */
  bind({ closure, id, bindings }: CopiedFunction, free: FreeName): void {
    const writer = this.#writer;
    const { fn, site } = closure;
    const { name, use } = free;
    const assigned = free.assigned && !assignsToConstant(closure, name);
    const isOwnName = name === site.syntax!.ownName?.name;
    const variable = closure.variables.get(name);
    if (!variable) {
      if (assigned) writer.globals.watch();
      return isOwnName ? undefined : writer.globals.name(name, use);
    }
    const value = replaceLoaderName(free, site) ?? variable.value;
    // Left undeclared, an uninitialised one throws a ReferenceError, as it does here.
    if (value === UNINITIALISED || (isOwnName && ((value === fn && !assigned) || !site.isDeclaration())))
      return writer.recorder?.variable(id, variable);

    const binding: Binding = { closure, id, variable, value, assigned, isAssignable: assigned || variable.hasChanged };
    bindings.push(binding);
    binding.cell = this.#findPackageCell(closure, variable);
    if (binding.cell && isSurveyed(site)) return;
    if (!binding.cell && !variable.isConstant) this.cells.add(binding);
    writer.recorder?.variable(id, variable, (later, laterId) => reassign(later, laterId, binding, use));
    if (isObject(value) || typeof value === 'symbol') writer.write(value, { variable: name }, use);
    noteRandomPool(writer, binding, value);
  }

  finish(): void {
    const writer = this.#writer;
    this.cells.finish();
    for (const { id, closure, bindings, recipeAt, isOwnReceiver } of this.#functions) {
      const variables: string[] = [];
      let cells: Set<string> | undefined;
      let changing: Set<string> | undefined;
      for (const { variable, cell, isAssignable } of bindings) {
        variables.push(variable.name);
        if (cell) (cells ??= new Set()).add(variable.name);
        else if (isAssignable) (changing ??= new Set()).add(variable.name);
      }
      const { site } = closure;
      const autoCheck = writer.options.autoCheck && !site.isNodes && !packageOfScript(site.script);
      writer.tape[recipeAt] = site.recipe({ variables, cells, changing, isOwnReceiver, autoCheck });
      if (bindings.length === 0) continue;
      writer.holder = id;
      writer.step('variables', id, bindings.length);
      for (const { variable, value, cell } of bindings)
        writer.write(cell ?? value, { variable: variable.name }, NOTHING);
    }
  }

  /** Gives the cell that stands for the variable, if the loaded package uses it too. */
  #findPackageCell(closure: Closure, variable: Variable): object | undefined {
    const writer = this.#writer;
    if (writer.options.purpose !== 'call') return undefined;
    const owner = variable.isConstant ? undefined : loadedPackage(closure.site, writer.copiedPackages);
    if (!owner) return undefined;
    const state = knownStateOf(owner, closure.site.script);
    const sharer = findLoadedSharer(state ?? owner, closure, variable, writer.copiedPackages);
    if (sharer === 'unknown') copyWholePackage(writer, closure.site);
    if (typeof sharer === 'string') return undefined;
    const { name, value } = variable;
    const key = `${locatorFor(sharer, writer.copiedPackages)}:${name}`;
    if (!this.#packageCells.has(key)) {
      this.#packageCells.set(key, {});
      const { source, syntax } = siteOf(sharer)!;
      const parts: unknown[] = [sharer, name, opensDirectly(syntax!, name) ? source : undefined];
      if (!state) parts.push(value);
      writer.make(this.#packageCells.get(key), { variable: name }, 'packageCell', parts);
    }
    return this.#packageCells.get(key);
  }
}
