// Additions to built-ins, which any code may use without naming them, and so go with every call.
import { currentMoment } from '../closures/moment.ts';
import { ownKeys } from '../base/objects.ts';
import { now } from '../base/time.ts';
import { builtins, isAddition, type Builtin } from '../packages/additions.ts';
import { readProperty } from '../pipe/state-slots.ts';
import { Holder, type SlotMap } from './holders.ts';
import { describeSlot, warnOfState, type State } from './package-state.ts';

/** Those that are added to most often. The others take turns, unless the last call was a while ago. */
const WATCHED = /^(Object|Reflect|Math|JSON|Promise|Array|(Object|Array|String|Number|BigInt|Date|Map|Set)\.prototype)$/;
const A_WHILE_MS = 2;

class AdditionHolder extends Holder {
  readonly kind = 'properties';
  #nameCount = -1;

  constructor({ path, object }: Builtin) {
    super(object, { name: path.join('.'), branch: '', depth: 0 }, new Map());
  }

  seemsSame(): boolean {
    return this.slots.size === 0 && Object.getOwnPropertyNames(this.target).length === this.#nameCount;
  }

  protected read(): SlotMap {
    const { target } = this;
    this.#nameCount = Object.getOwnPropertyNames(target).length;
    const keys = ownKeys(target).filter((key) => isAddition(target, key));
    return new Map(keys.map((key) => [key, readProperty(target, key)!]));
  }
}

class BuiltinState implements State {
  readonly name = 'the built-ins';
  isKeepable = true;
  readonly #all: Holder[] = Array.from(builtins(), (builtin) => new AdditionHolder(builtin));
  readonly #watched = new Set(this.#all.filter(({ place }) => WATCHED.test(place.name)));
  readonly #changed = new Set<Holder>();
  #next = 0;
  #lookedIn = -1;
  #lookedAt = -Infinity;

  changedHolders(): Set<Holder> {
    if (this.#lookedIn === currentMoment()) return this.#changed;
    this.#lookedIn = currentMoment();
    const time = now();
    if (time - this.#lookedAt > A_WHILE_MS) for (const holder of this.#all) this.#look(holder);
    else {
      for (const holder of this.#watched) if (!holder.seemsSame()) this.#look(holder);
      this.#look(this.#all[this.#next++ % this.#all.length]!);
    }
    this.#lookedAt = time;
    return this.#changed;
  }

  leaveOut(holder: Holder, key: unknown, what: string): void {
    holder.withhold(key);
    warnOfState(this.name, `${describeSlot(holder, key)} holds ${what}`);
  }

  #look(holder: Holder): void {
    if (holder.look().length === 0) return;
    this.#watched.add(holder);
    this.#changed.add(holder);
  }
}

let state: BuiltinState | undefined;

export const builtinState = (): BuiltinState => (state ??= new BuiltinState());
