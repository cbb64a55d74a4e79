// What the code for each kind of value may ask of the walk that calls it.
import type { AsyncLocalStorage } from 'node:async_hooks';
import type { Variable } from '../closures/variable.ts';
import type { Countdown } from '../deadline/countdown.ts';
import type { Search } from '../packages/owners.ts';
import type { Ledger } from '../pipe/ledger.ts';
import type { Tape } from '../pipe/tape.ts';
import type { Use } from '../syntax/use.ts';
import type { Buffers } from './buffers.ts';
import type { Globals } from './globals.ts';
import type { Carried, PackageStates } from './package-states.ts';
import type { Partials } from './partials.ts';
import type { Shapes } from './shapes.ts';
import type { Stores } from './stores.ts';
import type { Key, Purpose, Trail } from './trail.ts';
import type { Urls } from './urls.ts';
import type { Variables } from './variables.ts';
import type { WeakEntries } from './weak-entries.ts';

/** Writes something of the value `id` again, on the tape of a later call. Returns false if that cannot be done. */
export type Rewrite = (writer: Writer, id: number) => boolean | void;

/** Told what a walk has read, so that a later call can find out what has changed since. */
export interface Recorder {
  /** All the properties and entries of the object `id` were written, by `fill`. */
  contents(id: number, fill: Rewrite): void;
  /** Something else of it was written, which `read` gives. If that changes and there is no `rewrite`, the record is of no use. */
  watch(id: number, read: () => readonly unknown[], rewrite?: Rewrite): void;
  /** The same for a variable of the function `id`, until that turns out to be a constant. */
  variable(id: number, variable: Variable, rewrite?: Rewrite): void;
  /** Nothing is expected to add to the function `id`, or to use it as a key, so neither side looks. */
  overlook(id: number): void;
  /** The values that may be given an entry in a weak collection. */
  weakKeys(): unknown[];
  /** There is no telling whether the value `id` changes, or that costs more than copying it. */
  giveUp(id: number): never;
}

export interface PackOptions {
  purpose: Purpose;
  /** Whether the other side is in this process. */
  sharesMemory: boolean;
  /** This thread will be blocked while the other side works. */
  blocking?: boolean | undefined;
  /** Whether the application's code gets a checkpoint in each loop and function. */
  autoCheck?: boolean | undefined;
  /** The function to be run, and whether it may assign to the variables around it. */
  entry?: { fn: object; mayAssign: boolean } | undefined;
  /** The walk ends with it. */
  deadline?: Countdown | undefined;
  /** The values that keep their identity, of a tape that has crossed before. */
  known?: Ledger | undefined;
  /** Whether one of those is a function whose variables the block has changed, and so must come back as a copy. */
  hasChanged?: ((value: unknown) => boolean) | undefined;
  /** An earlier walk, all of whose values the other side keeps. */
  kept?: Writer | undefined;
  /** What a `timeLimited` function's own tape has carried, for the tape of its arguments. */
  carried?: Requirements | undefined;
  /** Unless this is set, each package that the tape reaches has its state carried. */
  packageState?: 'none' | 'of those that made its objects' | undefined;
}

/** What a tape needs of the other side, beyond its values. */
export interface Requirements {
  /** Whether the code could read `process.env`. */
  usesEnvironment: boolean;
  /** What it needs loaded from packages. */
  locators: string[] | undefined;
  remotes: Map<number, object> | undefined;
  /** A captured object that the block evidently changes. */
  changed: string | undefined;
  /** Whether it has a logger. */
  logs: boolean;
  storages: Set<AsyncLocalStorage<unknown>> | undefined;
  packages: Carried | undefined;
}

/** The tape, and the table of the values on it. */
export interface TapeWriter {
  readonly options: PackOptions;
  readonly recorder: Recorder | undefined;
  readonly tape: Tape;
  readonly values: unknown[];
  readonly ids: ReadonlyMap<unknown, number>;
  readonly trail: Trail;
  /** The first kept value that this call could not work with. */
  readonly clashedWith: number | undefined;
  /** The id of the object whose contents are being written. */
  holder: number;

  /** Writes one value: a primitive, or a shell whose contents follow later, as far as `use` reaches. */
  write(value: unknown, key?: Key, use?: Use): void;
  /** Gives `value` the next id. The caller then writes its shell. */
  begin(value: unknown, key: Key): number;
  /** Writes a shell that the other side makes from `parts`, which are themselves still empty shells at that moment. */
  make(value: unknown, key: Key, maker: string, parts: unknown[], use?: Use): number;
  /** Writes what a shell needs. Only chains of prototypes, proxies and bound functions nest like this. */
  within(id: number, write: () => void): void;
  /** Starts a step that acts on the object `id`. The caller writes `count` more arguments. */
  step(name: string, id: number, count?: number): void;
  /** Runs `task` between records, where it may write records of its own. Without one, the object is filled. */
  later(id: number, task?: () => void): void;
  /** Enters a value that has been written in the ledger, so that it keeps its identity when it comes back. */
  anchor(value: unknown): void;
  /** Throws if the tape, with `coming` more values, is past its limits, or the time is up. */
  checkLimits(key: Key, coming: number): void;
  fail(key: Key, what: string, advice: string, opening?: string): never;
  /** This call cannot work with the kept copy of the value that has this id in the earlier walk. */
  clash(keptId: number): void;
}

/** With the parts of a walk that follow one kind of value from its first mention to the end. */
export interface Writer extends TapeWriter, Search {
  readonly requires: Requirements;
  readonly copiedPackages: Set<string>;
  readonly buffers: Buffers;
  readonly globals: Globals;
  readonly packageStates: PackageStates;
  readonly partials: Partials;
  readonly shapes: Shapes;
  readonly stores: Stores;
  readonly urls: Urls;
  readonly variables: Variables;
  readonly weakEntries: WeakEntries;
}
