// A setter often empties or updates a cache that was worked out from the old setting. If the calling thread's was empty already, nothing
// shows that; but a worker may have filled its own. So the setter's text is asked what it resets.
import { ownValue } from '../base/objects.ts';
import { PROTOTYPE } from '../pipe/state-slots.ts';
import { sourceOf } from '../syntax/analyse.ts';
import type { Holder } from './holders.ts';

const RESET =
  /(?<![\w$])([\w$]+\.)?(#?[\w$]+)(?:\s*=\s*(?:null|undefined|void 0|false|!1)(?![\w$])|(\.clear\(\)|\.length\s*=\s*0\b))/g;
const DELETION = /\bdelete\s+(?:[\w$]+\.)*([\w$]+)\[/g;
const VISIT =
  /\bfor\s*\([^;()]*\s(?:in|of)\s+(?:[\w$]+\.)*?([\w$]+)(?:\.(?:values|entries|keys)\(\))?\s*\)|([\w$]+)\.forEach\(|\bObject\.(?:keys|values|entries)\((?:[\w$]+\.)*([\w$]+)\)/g;
/** A longer function is no mere setter. */
const LONGEST_SETTER = 1500;

interface Reset {
  /** What stands before the dot. */
  owner: string | undefined;
  name: string;
  empties: boolean;
  /** It only goes through that collection, as when it hands the setting to each object that has been made so far. */
  visits?: true;
}

const wordPattern = (name: string): string => String.raw`(?<![\w$])${name.replace(/[^\w]/g, '\\$&')}(?![\w$])`;

/** An assignment to it or to a member of it, or a call that may change it. */
const changePattern = (name: string): RegExp =>
  new RegExp(
    String.raw`${wordPattern(name)}(?:\.[\w$]+|\[[^\]]*\])?\s*=(?![=>])|${wordPattern(name)}\.(?:push|unshift|splice|set|add|delete)\(|(?:assign|merge|extend)\w*\(\s*(?:this\.)?${wordPattern(name)}`,
  );

/** Whether a fresh load has nothing in it. */
const wasEmpty = ({ slots, changed }: Holder): boolean =>
  [...slots.keys()].every((key) => key === PROTOTYPE || changed?.get(key));

export class Resets {
  readonly #functions: object[];
  readonly #holders: Holder[];
  readonly #followed = new WeakSet<Holder>();
  #namedSetters: { name: string; source: string }[] | undefined;
  #resetters: { source: string; resets: Reset[] }[] | undefined;

  constructor(functions: object[], holders: Holder[]) {
    this.#functions = functions;
    this.#holders = holders;
  }

  /** Has whatever the setters of `changed` reset carried from now on, and gives its holders with their keys. */
  follow(changed: Holder, keys: unknown[]): [Holder, unknown[]][] {
    if (this.#followed.has(changed) && changed.kind !== 'properties') return [];
    const names = this.#followed.has(changed) ? [] : [changed.place.name];
    if (changed.kind === 'properties' && keys.length < 8) names.push(...keys.filter((key) => typeof key === 'string'));
    this.#followed.add(changed);
    const patterns = names.filter((name) => /^[#$_a-z]/i.test(name) && name !== 'length').map(changePattern);
    const sets = (source: string): boolean => patterns.some((pattern) => pattern.test(source));
    const calls = this.#listNamedSetters().flatMap(({ name, source }) => (sets(source) ? `.${name}(` : []));
    return this.#listResetters().flatMap(({ source, resets }) => {
      const handsOn = (reset: Reset): boolean => reset.visits === true && calls.some((call) => source.includes(call));
      return (sets(source) ? resets : resets.filter(handsOn)).flatMap((reset) => this.#carry(reset, changed));
    });
  }

  #listNamedSetters(): { name: string; source: string }[] {
    return (this.#namedSetters ??= this.#functions.flatMap((fn) => {
      const name = ownValue(fn, 'name');
      return typeof name === 'string' && /^set[A-Z]/.test(name) ? { name, source: sourceOf(fn) } : [];
    }));
  }

  #carry({ owner, name, empties, visits }: Reset, changed: Holder): [Holder, unknown[]][] {
    return this.#holders.flatMap((holder): [Holder, unknown[]][] => {
      const { kind, place, slots, target } = holder;
      const isDictionary = kind === 'properties' && typeof target === 'object' && !Array.isArray(target);
      if (visits && (!wasEmpty(holder) || !(kind === 'entries' || isDictionary))) return [];
      // What the setter has changed itself is a setting, to which a pool's setup may have added.
      if (empties && place.name === name && holder !== changed && (kind === 'entries' || isDictionary))
        return holder.carryWhole() ? [[holder, []]] : [];
      const key = empties ? 'length' : name;
      const isNamed = empties
        ? place.name === name && Array.isArray(target)
        : owner === 'this'
          ? target === changed.target
          : place.name === (owner ?? name) && (kind === 'variable') === (owner === undefined);
      if (!isNamed || !slots.has(key) || holder.changed?.has(key)) return [];
      holder.noteChange(key, false);
      return [[holder, [key]]];
    });
  }

  #listResetters(): { source: string; resets: Reset[] }[] {
    return (this.#resetters ??= this.#functions.map(sourceOf).flatMap((source) => {
      const isSetter = source.length <= LONGEST_SETTER && !source.startsWith('class');
      const resets: Reset[] = Array.from(isSetter ? source.matchAll(RESET) : [], ([, owner, name, empties]) => ({
        owner: owner?.slice(0, -1),
        name: name!,
        empties: empties !== undefined,
      }));
      for (const [, name] of isSetter ? source.matchAll(DELETION) : [])
        resets.push({ owner: undefined, name: name!, empties: true });
      for (const [, ...names] of isSetter ? source.matchAll(VISIT) : [])
        resets.push({ owner: undefined, name: names.find(Boolean)!, empties: true, visits: true });
      return resets.length > 0 ? { source, resets } : [];
    }));
  }
}
