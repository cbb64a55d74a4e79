import QuickLRU from 'quick-lru';
import type { AnyFunction } from '../base/checks.ts';
import { pack, type Parcel } from '../capture/pack.ts';
import type { Key } from '../capture/trail.ts';
import type { Environment } from '../pipe/messages.ts';
import { analyse, sourceOf } from '../syntax/analyse.ts';

const NO_ARGUMENTS: unknown[] = [];
const unnamed = (): Key => undefined;
const argumentKeys: Key[] = [{ variable: 'this' }];
const nameArgument = (index: number): Key => argumentKeys[index] ?? { variable: `arguments[${index - 1}]` };

const warned = new QuickLRU<string, true>({ maxSize: 1000 });
let lastEnvironment: Environment | undefined;
let lastProgramId = 0;

/** Gives the same object for as long as nothing has changed, so that a worker need not be told again. */
function readEnvironment(): Environment {
  const { env } = process;
  const names = Object.keys(env);
  const cwd = process.cwd();
  const last = lastEnvironment?.variables;
  const isSame =
    last &&
    lastEnvironment!.cwd === cwd &&
    Object.keys(last).length === names.length &&
    names.every((name) => last[name] === env[name]);
  return isSame ? lastEnvironment! : (lastEnvironment = { variables: { ...env }, cwd });
}

export interface Snapshot {
  parcel: Parcel;
  environment: Environment | undefined;
}

function capture(fn: AnyFunction, mayAssign: boolean, sharesMemory: boolean, blocking: boolean): Snapshot {
  const parcel = pack([fn], unnamed, { purpose: 'call', sharesMemory, blocking, entry: { fn, mayAssign } });
  return { parcel, environment: parcel.usesEnvironment ? readEnvironment() : undefined };
}

/** A function that is captured once, and sent once to each worker. */
export class Program {
  readonly id = ++lastProgramId;
  readonly fn: AnyFunction;
  #usesThis: boolean | undefined;
  #forThreads: Snapshot | undefined;
  #forProcesses: Snapshot | undefined;

  constructor(fn: AnyFunction) {
    this.fn = fn;
  }

  /** Otherwise the receiver is left behind: it may be a module, or any large object that merely holds the function. */
  get usesThis(): boolean {
    if (this.#usesThis === undefined) {
      const syntax = analyse(sourceOf(this.fn));
      this.#usesThis = syntax?.kind !== 'arrow' && syntax?.thisUse !== undefined;
    }
    return this.#usesThis;
  }

  snapshot(sharesMemory: boolean, blocking = false): Snapshot {
    if (sharesMemory) return (this.#forThreads ??= capture(this.fn, true, true, blocking));
    return (this.#forProcesses ??= capture(this.fn, true, false, blocking));
  }
}

/** What a call is to run: a block, or a program with its arguments. */
export class Payload {
  readonly fn: AnyFunction;
  readonly program: Program | undefined;
  /** Set when it may be sent more than once, so that its buffers must not be moved. */
  isRepeated = false;
  readonly #receiverAndArguments: unknown[];
  #snapshot: Snapshot | undefined;

  constructor(work: AnyFunction | Program, receiverAndArguments = NO_ARGUMENTS) {
    this.program = typeof work === 'function' ? undefined : work;
    this.fn = typeof work === 'function' ? work : work.fn;
    this.#receiverAndArguments = receiverAndArguments;
  }

  runHere(): unknown {
    return Reflect.apply(this.fn, this.#receiverAndArguments[0], this.#receiverAndArguments.slice(1));
  }

  snapshot(sharesMemory: boolean, blocking: boolean): Snapshot {
    if (this.#snapshot) return this.#snapshot;
    if (!this.program) return (this.#snapshot = capture(this.fn, false, sharesMemory, blocking));
    const { parcel, environment } = this.program.snapshot(sharesMemory, blocking);
    const options = { purpose: 'call', sharesMemory, blocking, known: parcel.ledger } as const;
    return (this.#snapshot = { parcel: pack(this.#receiverAndArguments, nameArgument, options), environment });
  }

  /** For a block that returned nothing: if it changed a captured object, that was most likely its whole point. */
  warnOfLostWrite(): void {
    const changed = this.#snapshot?.parcel.changed;
    if (!changed || warned.has(sourceOf(this.fn))) return;
    warned.set(sourceOf(this.fn), true);
    process.emitWarning(
      `a block changes "${changed}" and returns nothing. It changed a copy, in the worker: return what you need.`,
      {
        code: 'HARDSTOP_LOST_WRITE',
      },
    );
  }
}
