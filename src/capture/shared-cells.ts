// A variable that one copied function assigns to, and that others see too, crosses as one cell which they all use.
import type { Closure } from '../closures/closure.ts';
import { findSharers, slotOf, type Slot } from '../closures/sharing.ts';
import type { Variable } from '../closures/variable.ts';
import { NOTHING } from '../syntax/use.ts';
import type { TapeWriter } from './writer.ts';

/** One copied function's use of a variable. */
export interface Binding {
  closure: Closure;
  /** The function's. */
  id: number;
  variable: Variable;
  value: unknown;
  assigned: boolean;
  /** Whether the copy is declared with `let`. */
  isAssignable: boolean;
  cell?: object | undefined;
}

/** An export of a module's namespace, which must follow the variable behind it. */
interface Export {
  id: number;
  namespace: object;
  name: string;
  value: unknown;
}

type View = Binding | Export;
type Candidate = Slot & { view: View; isKept: boolean };

const isBinding = (view: View): view is Binding => 'variable' in view;
const isAssigned = (view: View): boolean => isBinding(view) && view.assigned;
/** A kept function's variable may have changed since it was written. */
const valueOf = (view: View): unknown => (isBinding(view) ? view.variable.value : view.value);

/** Only views with the same place can be of one variable. Modules import from one another, under any name. */
function placeOf(view: View): string {
  if (!isBinding(view) || view.variable.isInModule) return '';
  return `${view.closure.site.script.id}:${view.variable.depth}:${view.variable.name}`;
}

function candidateFor(view: View, isKept: boolean): Candidate {
  if (isBinding(view)) return { ...slotOf(view.closure, view.variable, view.assigned), view, isKept };
  const { namespace: holder, name: place } = view;
  const read = (): unknown => Reflect.get(holder, place);
  return { holder, place, readScope: undefined, assigned: false, read, assign: () => false, view, isKept };
}

export class SharedCells {
  readonly #writer: TapeWriter;
  readonly #kept: SharedCells | undefined;
  readonly #byPlace = new Map<string, { views: View[]; isAssigned: boolean }>();

  constructor(writer: TapeWriter, kept: SharedCells | undefined) {
    this.#writer = writer;
    this.#kept = kept;
  }

  add(view: View): void {
    const place = placeOf(view);
    if (!this.#byPlace.has(place)) this.#byPlace.set(place, { views: [], isAssigned: false });
    const group = this.#byPlace.get(place)!;
    group.views.push(view);
    group.isAssigned ||= isAssigned(view);
  }

  finish(): void {
    for (const [place, group] of this.#byPlace) {
      const kept = this.#kept && this.#kept.#byPlace.get(place);
      if (!group.isAssigned && !kept?.isAssigned) continue;
      const byValue = new Map<unknown, Candidate[]>();
      const keyOf = (view: View): unknown => (Object.is(valueOf(view), -0) ? this : valueOf(view));
      for (const view of group.views) {
        if (!byValue.get(keyOf(view))?.push(candidateFor(view, false)))
          byValue.set(keyOf(view), [candidateFor(view, false)]);
      }
      for (const view of kept?.views ?? []) byValue.get(keyOf(view))?.push(candidateFor(view, true));
      for (const candidates of byValue.values()) this.#sort(candidates);
    }
  }

  #sort(candidates: Candidate[]): void {
    const writer = this.#writer;
    const assigner = candidates.find(({ assigned }) => assigned)?.view as Binding | undefined;
    if (!assigner || candidates.length === 1) return;
    const { value, name } = assigner.variable;
    const groups = findSharers(candidates, value);
    const kept = candidates.find(({ isKept }) => isKept);
    if (!groups && kept) return writer.clash(kept.view.id);
    writer.holder = kept ? candidates[0]!.view.id : assigner.id;
    if (!groups) {
      writer.fail(
        { variable: name },
        'a variable that is assigned to, and that other functions may or may not share',
        'Keep the value in an object, such as state.count, or make these functions inside the block.',
      );
    }
    for (const sharers of groups!) {
      const fresh = sharers.filter(({ isKept }) => !isKept);
      if (sharers.length === 1 || fresh.length === 0 || !sharers.some(({ assigned }) => assigned)) continue;
      const cell = this.#cellFor(
        value,
        sharers.filter(({ isKept }) => isKept).map(({ view }) => view),
      );
      if (cell) for (const { view } of fresh) this.#share(view, cell);
    }
  }

  /** Kept functions have their variables already, so new ones must use theirs. */
  #cellFor(value: unknown, kept: View[]): object | undefined {
    const writer = this.#writer;
    const cell = {};
    const binding = kept.find(isBinding);
    if (kept.length === 0) writer.make(cell, undefined, 'cell', [value], NOTHING);
    else if (binding?.cell) return binding.cell;
    else if (binding?.isAssignable && kept.length === 1) {
      writer.make(cell, undefined, 'variableOf', [binding.closure.fn, binding.variable.name]);
    } else return void writer.clash(kept[0]!.id);
    return cell;
  }

  #share(view: View, cell: object): void {
    if (isBinding(view)) return void (view.cell = cell);
    this.#writer.step('liveExport', view.id, 2);
    this.#writer.write(view.name);
    this.#writer.write(cell);
  }
}
