import type { AsyncLocalStorage } from 'node:async_hooks';
import { types } from 'node:util';
import { release } from '../inspect/session.ts';
import { Ledger } from '../pipe/ledger.ts';
import type { LogCalls } from '../pipe/loggers.ts';
import { refusals } from '../pipe/stand-in.ts';
import { looksLikeOp, NEW_SHAPE, Op, type Tape } from '../pipe/tape.ts';
import { makers } from './makers.ts';
import { restoreState, type CarriedSlots } from './package-states.ts';
import { forgetScopes } from './references.ts';
import { steps } from './steps.ts';

/** Filled in while a tape is read. */
export interface Needs {
  /** Locators that lead nowhere on this side. */
  missing?: string[];
}

/** Hears of each value that a maker has made, and of each step that has been taken. */
export interface Observer {
  made(value: unknown, maker: string, parts: unknown[]): void;
  stepped(step: string, args: unknown[]): void;
}

export interface UnpackOptions {
  observer?: Observer;
  /** The values of the tape that this side keeps. */
  kept?: unknown[] | undefined;
  needs?: Needs;
  /** What this side already has. */
  known?: Ledger | undefined;
  /** What to add to a time on the other side's clock. */
  clockShift?: number;
  /** Gives the stand-in for a `remote()`. */
  remote?: ((id: number) => object) | undefined;
  /** Sends a call of a logger's stand-in. */
  log?: ((id: number, calls: LogCalls) => void) | undefined;
  /** Rewrites an error's stack. */
  restack?: (stack: string) => string;
}

interface Shape {
  keys: (string | symbol)[];
  /** Whether assigning them to a plain object defines them. */
  isAssignable: boolean;
  uses: number;
  build: ((next: () => unknown) => object) | undefined;
}

/** What these give is this side's own, or a package's. */
export const LOADING_MAKERS = new Set(['reference', 'require', 'builtinNamespace', 'packageCell', 'storage']);

const WORTH_COMPILING = 500;

/** Not under `--disallow-code-generation-from-strings`. */
function mayCompile(): boolean {
  try {
    return Boolean(new Function(''));
  } catch {
    return false;
  }
}

/** Reads a tape, and holds what was on it. */
export class Unpacking {
  readonly options: UnpackOptions;
  readonly roots: unknown[] = [];
  /** By their ids. */
  readonly values: unknown[] = [];
  /** URLs whose `searchParams` crossed too. */
  tiedUrls: Map<number, URL> | undefined;
  ledger: Ledger | undefined;
  /** Globals that the code needs. Set, though perhaps empty, also if the code may add some. */
  globals: Map<string | symbol, unknown> | undefined;
  /** The changed slots of packages and built-ins, by their holders. Set, though perhaps empty, if it reaches any package or addition. */
  state: Map<number, CarriedSlots> | undefined;
  /** The functions that were made, with variables or a receiver of their own. */
  closures: object[] | undefined;
  privateFields: { target: object; type: object; names: string[]; values: unknown[] }[] | undefined;
  /** The values that it did not copy: this side had them, or has loaded them. */
  readonly shared: unknown[] = [];
  /** Buffers of random bytes, which are drawn anew for each call. */
  randomPools: Set<Uint8Array> | undefined;
  stores: [AsyncLocalStorage<unknown>, unknown][] | undefined;

  readonly #tape: Tape;
  #at = 0;
  #nextValue: (() => unknown) | undefined;
  readonly #shapes: Shape[] = [];

  constructor(tape: Tape, options: UnpackOptions) {
    this.#tape = tape;
    this.options = options;
    this.ledger = options.known;
    try {
      while (this.#at < tape.length) this.#record();
    } finally {
      restoreState();
      release();
      forgetScopes();
    }
  }

  anchor(value: unknown): Ledger {
    if (!this.ledger || this.ledger === this.options.known) this.ledger = new Ledger(this.options.known);
    this.ledger.add(value);
    return this.ledger;
  }

  #share(value: unknown): unknown {
    this.shared.push(value);
    return value;
  }

  #next<T = number>(): T {
    return this.#tape[this.#at++] as T;
  }

  #list(): unknown[] {
    const list: unknown[] = [];
    for (let count = this.#next(); count > 0; count--) list.push(this.#value());
    return list;
  }

  #value(): unknown {
    const token = this.#next<unknown>();
    if (typeof token !== 'number' || !looksLikeOp(token)) return token;
    const values = this.values;
    const id = values.length;
    switch (token) {
      case Op.Number:
        return this.#next();
      case Op.Seen:
        return values[this.#next()];
      case Op.Known:
        return this.#share(this.options.known!.at(this.#next()));
      case Op.Kept:
        return (values[id] = this.#share(this.options.kept![this.#next()]));
      case Op.Object:
        return (values[id] = {});
      case Op.Array:
        return (values[id] = []);
      case Op.Raw:
        return (values[id] = adopt(this.#next()));
      case Op.Leaf:
        values.push(undefined);
        return (values[id] = this.#leaf());
      case Op.Instance:
        values.push(undefined);
        return (values[id] = Object.create(this.#value() as object | null));
      default: {
        values.push(undefined);
        const maker = this.#next<string>();
        const parts = this.#list();
        values[id] = makers[maker]!(this, ...(parts as never[]));
        if (LOADING_MAKERS.has(maker)) this.#share(values[id]);
        this.options.observer?.made(values[id], maker, parts);
        return values[id];
      }
    }
  }

  #record(): void {
    switch (this.#next<unknown>()) {
      case Op.Root:
        return void this.roots.push(this.#value());
      case Op.Row:
        return this.#row();
      case Op.Items:
        return this.#items();
      case Op.Step: {
        const name = this.#next<string>();
        const args = this.#list();
        // What failed to load here has become a stand-in, and there is nothing to put in it.
        if (name !== 'anchor' && refusals.has(args[0] as object)) return;
        steps[name]!(this, args as never);
        return this.options.observer?.stepped(name, args);
      }
      default:
        this.#at--;
        this.#value();
    }
  }

  #shape(): Shape {
    const number = this.#next();
    if (number !== NEW_SHAPE) return this.#shapes[number]!;
    const keys = this.#list() as Shape['keys'];
    const shape = { keys, isAssignable: !keys.some((key) => key in Object.prototype), uses: 0, build: undefined };
    this.#shapes.push(shape);
    return shape;
  }

  #leaf(): object {
    const shape = this.#shape();
    if (shape.build) return shape.build((this.#nextValue ??= () => this.#value()));
    if (++shape.uses === WORTH_COMPILING && mayCompile()) {
      // A literal is several times faster than adding properties one by one, and its objects are smaller.
      const members = shape.keys.map((key) => `${key === '__proto__' ? '["__proto__"]' : JSON.stringify(key)}: next()`);
      shape.build = new Function('next', `return { ${members.join()} }`) as Shape['build'];
    }
    return this.#fill({}, shape);
  }

  #row(): void {
    const target = this.values[this.#next()] as Record<PropertyKey, unknown>;
    this.#fill(target, this.#shape());
  }

  #fill(target: Record<PropertyKey, unknown>, { keys, isAssignable }: Shape): object {
    if (typeof target === 'function' && refusals.has(target)) keys.forEach(() => this.#value());
    else if (isAssignable && Object.getPrototypeOf(target) === Object.prototype)
      for (const key of keys) target[key] = this.#value();
    else {
      // Assignment would call the setters of its class.
      for (const key of keys)
        Object.defineProperty(target, key, {
          value: this.#value(),
          writable: true,
          enumerable: true,
          configurable: true,
        });
    }
    return target;
  }

  #items(): void {
    const target = this.values[this.#next()];
    const count = this.#next();
    if (Array.isArray(target)) for (let index = 0; index < count; index++) target[index] = this.#value();
    else if (types.isSet(target))
      for (let left = count; left > 0; left--) Set.prototype.add.call(target, this.#value());
    else for (let left = count; left > 0; left -= 2) Map.prototype.set.call(target, this.#value(), this.#value());
  }
}

/** A port makes its buffers in the main realm, which under some test runners is not the application's. */
function adopt(value: unknown): unknown {
  const isForeign = Object.prototype.toString.call(value) === '[object ArrayBuffer]' && !(value instanceof ArrayBuffer);
  return isForeign ? Object.setPrototypeOf(value, ArrayBuffer.prototype) : value;
}
