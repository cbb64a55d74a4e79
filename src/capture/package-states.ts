// The state of each package that a tape reaches, and the additions to built-ins: every slot that the application has changed.
import { opensDirectly } from '../closures/cells.ts';
import { siteOf, type Site } from '../closures/sites.ts';
import { isApplicationsFunction } from '../packages/locators.ts';
import { accessorsIn, type SlotKind } from '../pipe/state-slots.ts';
import { Op } from '../pipe/tape.ts';
import { builtinState } from '../survey/builtin-state.ts';
import { VariableHolder, type FieldHolder, type Holder } from '../survey/holders.ts';
import { PackageState } from '../survey/package-state.ts';
import { describeSlot, type State } from '../survey/state.ts';
import { latestOf } from '../survey/surveys.ts';
import { NO_HOLDER } from './trail.ts';
import type { Writer } from './writer.ts';

/** What one variable or export of a package may add to a tape, in the units of `Trail.cost`. */
const MOST_COST_OF_A_BRANCH = 4_000_000;

interface Slot {
  state: State;
  holder: Holder;
  key: unknown;
}

/** What an earlier tape has carried, which the other side still has. */
export interface Carried {
  readonly states: Set<State>;
  /** The version of each holder. */
  readonly versions: Map<Holder, number>;
}

const everWritten = new WeakSet<Holder>();

function kindOf(holder: Holder): SlotKind {
  if (holder.isCarriedWhole) return holder.kind === 'entries' ? 'all entries' : 'all properties';
  return holder instanceof VariableHolder && holder.isCounter ? 'counter' : holder.kind;
}

/** What the other side needs to write a slot of this holder, besides its target. */
function meansOf(holder: Holder): unknown {
  if (holder.kind === 'fields') return (holder as FieldHolder).type;
  const site = holder.kind === 'variable' ? siteOf(holder.target)! : undefined;
  return site && opensDirectly(site.syntax!, holder.place.name) ? site.source : undefined;
}

export class PackageStates {
  /** Whether something that it has written has since been left out. */
  isOutdated = false;
  /** Whether it has written a holder that no tape has had before. */
  hasNews = false;
  readonly #writer: Writer;
  readonly #earlier: Carried | undefined;
  readonly #makers = new Set<State>();
  readonly #unwritten: State[] = [];
  /** By the id of the first value on each trail that starts in a slot. */
  readonly #slots = new Map<number, Slot>();
  #writing: Slot | undefined;
  #firstId = Infinity;

  constructor(writer: Writer) {
    const { kept, carried } = writer.options;
    this.#writer = writer;
    this.#earlier = (kept?.requires ?? carried)?.packages;
  }

  /** Whether the block's own values have all been written. */
  get hasBegun(): boolean {
    return this.#firstId < Infinity;
  }

  /** The tape has something of this package's on it. */
  involve(known: State, hasMadeCopy = false): void {
    const state = known instanceof PackageState ? latestOf(known) : known;
    if (hasMadeCopy) this.#makers.add(state);
    const { states } = (this.#writer.requires.packages ??= { states: new Set(), versions: new Map() });
    if (states.has(state)) return;
    states.add(state);
    this.#unwritten.push(state);
    const mayUseAdditions = state instanceof PackageState && !this.#writer.options.packageState;
    if (mayUseAdditions && builtinState().isNamedIn(state.files)) this.involve(builtinState());
    else if (mayUseAdditions && this.#writer.options.carried) this.#involveCommonAdditions();
  }

  begin(): void {
    for (const state of this.#writer.options.kept?.requires.packages?.states ?? []) this.involve(state);
    this.#involveCommonAdditions();
  }

  /** The function that was written here is on the tape. */
  noteCode(site: Site): void {
    if (builtinState().isNamedBy(site)) this.involve(builtinState());
    else if (this.#writer.options.carried) this.#involveCommonAdditions();
  }

  /** Returns whether there was anything to write. */
  write(): boolean {
    const writer = this.#writer;
    const states = this.#unwritten.splice(0);
    if (states.length > 0) this.#firstId = Math.min(this.#firstId, writer.values.length);
    for (const state of states) {
      if (state instanceof PackageState) this.#writeSurroundings(state);
      // Even if no addition is left to write, the worker must take back those that it has.
      else if (!this.#earlier?.states.has(state)) writer.tape.push(Op.Step, 'watchState', 0);
      if (writer.recorder && !state.isKeepable) continue;
      for (const holder of state.changedHolders()) {
        const earlier = this.#earlier?.versions.get(holder);
        if (earlier !== holder.version && (earlier !== undefined || holder.isCarriedWhole || holder.carried.length > 0))
          this.#writeHolder(state, holder);
      }
    }
    return states.length > 0;
  }

  /**
   * A handle that a package has opened for itself is left out, so that the worker's package opens its own. One that a
   * function of the application's names fails if it is touched.
   */
  noteHandle(what: string, base: string): void {
    const { holder: id, trail, values } = this.#writer;
    const slot = this.#slotOf(id);
    if (!slot || trail.wayTo(id).some((each) => isApplicationsFunction(values[each]))) return;
    // The objects that it has made point into its memory, and would mean something else in another.
    if (base.startsWith('WebAssembly.') && this.#makers.has(slot.state)) return;
    slot.state.leaveOut(slot.holder, slot.key, what);
    this.isOutdated = true;
  }

  /** The way out, for a value that cannot be copied and was reached through a package's state. */
  advice(): string | undefined {
    const slot = this.#slotOf(this.#writer.holder);
    return (
      slot &&
      `It is part of the state of ${slot.state.name}. Make that setting in a pool's setup instead, and open it there.`
    );
  }

  /** The value `id` cannot be in a baseline. Returns whether a package's state led to it, and so will be in none. */
  blame(id: number): boolean {
    const slot = this.#slots.get(this.#writer.trail.rootOf(id));
    if (slot) slot.state.isKeepable = false;
    return slot !== undefined;
  }

  finish(): void {
    if (this.#slots.size === 0) return;
    const costs = this.#writer.trail.costsByRoot(this.#firstId);
    const totals = new Map<string, number>();
    for (const [id, { state, holder }] of this.#slots) {
      const branch = `${state.name} ${holder.place.branch}`;
      totals.set(branch, (totals.get(branch) ?? 0) + (costs.get(id) ?? 0));
      if (totals.get(branch)! <= MOST_COST_OF_A_BRANCH || !(state instanceof PackageState)) continue;
      state.leaveOutBranch(holder.place.branch);
      this.isOutdated = true;
    }
  }

  #involveCommonAdditions(): void {
    if (!this.#writer.options.packageState && builtinState().goesWithEveryCall) this.involve(builtinState());
  }

  #slotOf(id: number): Slot | undefined {
    const root = this.#writer.trail.rootOf(id);
    return this.#slots.get(root) ?? (root === NO_HOLDER || root >= this.#firstId ? this.#writing : undefined);
  }

  #writeSurroundings(state: PackageState): void {
    const writer = this.#writer;
    writer.holder = NO_HOLDER;
    if (!this.#earlier?.states.has(state)) {
      writer.tape.push(Op.Step, 'load', 1);
      writer.write(state.recipe);
      (writer.requires.locators ??= []).push(state.recipe);
    }
    for (const collection of state.weak) writer.weakEntries.follow(collection);
    for (const storage of state.stores) writer.stores.follow(storage);
    for (const key of state.globals.list()) writer.globals.carry(key);
  }

  #writeHolder(state: State, holder: Holder): void {
    const writer = this.#writer;
    const { tape, values } = writer;
    writer.requires.packages!.versions.set(holder, holder.version);
    this.hasNews ||= !everWritten.has(holder);
    everWritten.add(holder);
    writer.holder = NO_HOLDER;
    tape.push(Op.Step, 'holder', 5);
    for (const part of [holder.target, holder.id, kindOf(holder), meansOf(holder), state.name]) writer.write(part);
    for (const key of holder.carried) {
      const parts = holder.slots.get(key) ?? [];
      const name = { variable: `${state.name} → ${describeSlot(holder, key)}` };
      this.#writing = { state, holder, key };
      for (const accessor of accessorsIn(parts)) writer.variables.accessors.add(accessor);
      tape.push(Op.Step, 'slot', 2 + parts.length, holder.id);
      for (const part of [key, ...parts]) {
        const id = values.length;
        writer.write(part, name);
        if (values.length > id) this.#slots.set(id, this.#writing);
      }
      this.#writing = undefined;
    }
  }
}
