// Each copied function gets variables of its own, except where one is assigned to and others see it too. Those share a cell.
import { findScope, readVariable, type ScopeSnapshot } from '../inspect/internals.ts';
import { assignVariable } from '../inspect/frames.ts';
import { Op } from '../pipe/tape.ts';
import { NOTHING } from '../syntax/use.ts';
import type { Packing } from './walk.ts';
import { findSharers, type Slot } from '../closures/sharing.ts';
import { readFunction, type Site } from '../closures/sites.ts';

export interface Binding {
  name: string;
  value: unknown;
  assigned: boolean;
  /** Its scope's place, counted inwards from 0. */
  depth: number;
  scope: ScopeSnapshot;
  cell?: object | undefined;
}

export interface CopiedFunction {
  fn: object;
  id: number;
  site: Site;
  bindings: Binding[];
  /** Where its recipe stands on the tape. */
  recipeAt: number;
  /** A function with the same scopes that can be paused: itself, or a method of a class. */
  pausable: object | undefined;
}

interface Candidate extends Slot {
  name: string;
  id: number;
  share(cell: object): void;
}

const isInModule = ({ scope }: Binding): boolean => scope.description === 'Module';

export function slotOf(
  { fn, site, pausable }: Pick<CopiedFunction, 'fn' | 'site' | 'pausable'>,
  binding: Binding,
): Slot {
  const { name, depth, assigned } = binding;
  return {
    ...(isInModule(binding)
      ? { holder: site.script, place: name, scope: undefined }
      : { holder: fn, place: depth, scope: binding.scope }),
    assigned,
    read() {
      const { scopes } = readFunction(fn)!;
      return readVariable(scopes[findScope(scopes, name)]!, name);
    },
    assign: (value) => pausable !== undefined && assignVariable(pausable, name, depth, value),
  };
}

export class Variables {
  readonly functions: CopiedFunction[] = [];
  /** Getters and setters, which may come back in a result although other functions may not. */
  readonly accessors = new Set<object>();
  /** The methods that came into being with a copied class. */
  readonly members = new Map<object, [type: object, ...place: unknown[]]>();
  /** The cells that stand for variables of loaded packages, by witness and name. */
  readonly packageCells = new Map<string, object>();
  readonly #exports: { id: number; name: string; value: unknown }[] = [];
  readonly #packing: Packing;

  constructor(packing: Packing) {
    this.#packing = packing;
  }

  addExport(id: number, name: string, value: unknown): void {
    this.#exports.push({ id, name, value });
  }

  finish(): void {
    const packing = this.#packing;
    if (this.functions.some(({ bindings }) => bindings.some(({ assigned }) => assigned))) this.#findCells();
    for (const { id, site, bindings, recipeAt } of this.functions) {
      const shared = bindings.filter(({ cell }) => cell).map(({ name }) => name);
      const names = bindings.map(({ name }) => name);
      packing.tape[recipeAt] = site.recipe(names, shared.length > 0 ? new Set(shared) : undefined);
      if (bindings.length === 0) continue;
      packing.holder = id;
      packing.step('variables', id, bindings.length);
      for (const { name, value, cell } of bindings) packing.write(cell ?? value, { variable: name }, NOTHING);
    }
  }

  /** Only slots that hold the same value can be one variable, and outside modules only those of one declaration. */
  #groups(): Iterable<[value: unknown, Candidate[]]> {
    const groups = new Map<string, Map<unknown, [unknown, Candidate[]]>>();
    const add = (place: string, value: unknown, candidate: Candidate): void => {
      if (!groups.has(place)) groups.set(place, new Map());
      const byValue = groups.get(place)!;
      const key = Object.is(value, -0) ? this : value;
      if (!byValue.has(key)) byValue.set(key, [value, []]);
      byValue.get(key)![1].push(candidate);
    };
    for (const copied of this.functions) {
      for (const binding of copied.bindings) {
        if (binding.cell) continue;
        const place = isInModule(binding) ? '' : `${copied.site.script.id}:${binding.depth}:${binding.name}`;
        add(place, binding.value, {
          ...slotOf(copied, binding),
          id: copied.id,
          name: binding.name,
          share: (cell) => (binding.cell = cell),
        });
      }
    }
    for (const { id, name, value } of this.#exports) {
      const holder = this.#packing.values[id] as object;
      const share = (cell: object): void => {
        this.#packing.step('liveExport', id, 2);
        this.#packing.write(name);
        this.#packing.write(cell);
      };
      add('', value, {
        id,
        holder,
        name,
        place: name,
        scope: undefined,
        assigned: false,
        read: () => Reflect.get(holder, name),
        assign: () => false,
        share,
      });
    }
    return [...groups.values()].flatMap((byValue) => [...byValue.values()]);
  }

  #findCells(): void {
    const packing = this.#packing;
    for (const [value, slots] of this.#groups()) {
      const writer = slots.find(({ assigned }) => assigned);
      if (!writer || slots.length === 1) continue;
      packing.holder = writer.id;
      const groups =
        findSharers(slots, value) ??
        packing.fail(
          { variable: writer.name },
          'a variable that is assigned to, and that other functions may or may not share',
          'Keep the value in an object, such as state.count, or make these functions inside the block.',
        );
      for (const sharers of groups) {
        if (sharers.length === 1 || !sharers.some(({ assigned }) => assigned)) continue;
        const cell = {};
        packing.begin(cell, undefined);
        packing.tape.push(Op.Make, 'cell', 1);
        packing.write(value, undefined, NOTHING);
        for (const sharer of sharers) sharer.share(cell);
      }
    }
  }
}
