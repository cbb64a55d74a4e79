// Counts the moments at which this thread must not be terminated: see kill-guard.ts.
import { asyncWrapProviders, AsyncResource, createHook, type AsyncHook } from 'node:async_hooks';
import { CaptureError } from '../base/errors.ts';
import { countHazard, enterHazard, halt, Hazard, leaveAddons, leaveHazard, mayBeInAddon } from '../pipe/kill-guard.ts';
import { Word } from '../pipe/mailbox.ts';
import { addonAdvice } from '../pipe/stand-in.ts';
import { noteAddon } from './leftovers.ts';

interface Compiler {
  _compile(source: string, file: string, format?: string): unknown;
}

/** Node's own kinds of resource that are not among its providers. */
const SCHEDULED = new Set(['Timeout', 'Immediate', 'TickObject', 'Microtask']);

/** The workers that this thread was started from, none of which may end while it has a job. */
export class OuterThreads {
  readonly #all: Int32Array[];
  #held: Int32Array[] = [];

  constructor(all: Int32Array[]) {
    this.#all = all;
  }

  /** Returns false if one of them is ending already. */
  hold(): boolean {
    if (this.#held.length === 0) this.#held = this.#all.filter((words) => countHazard(words, Hazard.InnerThread));
    if (this.#held.length === this.#all.length) return true;
    this.release();
    return false;
  }

  release(): void {
    for (const words of this.#held.splice(0)) Atomics.sub(words, Word.Guard, Hazard.InnerThread);
  }
}

/** Returns its undo. */
export function guardLoads(words: Int32Array): () => void {
  const prototype = process.getBuiltinModule('node:module').prototype as unknown as Compiler;
  const compile = prototype._compile;
  prototype._compile = function (this: Compiler, ...args) {
    if (args[2] !== 'module') return compile.apply(this, args);
    enterHazard(words, Hazard.Brief);
    try {
      return compile.apply(this, args);
    } finally {
      leaveHazard(words, Hazard.Brief);
    }
  };
  return () => (prototype._compile = compile);
}

/**
 * Only async hooks hear of an addon's jobs. They slow every promise, so they are switched on by the first addon.
 * Returns its undo.
 */
export function guardAddons(words: Int32Array, outer: OuterThreads): () => void {
  const { dlopen } = process;
  const jobs = new Set<number>();
  let hook: AsyncHook | undefined;
  let loads = 0;
  const enter = (): void => void (mayBeInAddon(words) || enterHazard(words, Hazard.Addon));
  const watch = (): void => {
    enter();
    noteAddon();
    hook ??= createHook({
      init(id, type, _trigger, resource) {
        // What an addon makes while it loads is no job, and lasts as long as the thread.
        if (type in asyncWrapProviders || SCHEDULED.has(type) || resource instanceof AsyncResource || loads > 0) return;
        enterHazard(words, Hazard.AddonJob);
        jobs.add(id);
        if (!outer.hold()) halt(words);
      },
      after(id) {
        if (!jobs.delete(id)) return;
        if (jobs.size === 0) outer.release();
        leaveHazard(words, Hazard.AddonJob);
      },
    }).enable();
  };
  process.dlopen = (...args) => {
    enter();
    loads++;
    try {
      dlopen.apply(process, args);
    } catch (cause) {
      const advice = addonAdvice(cause);
      if (!advice) throw cause;
      throw new CaptureError(`${(cause as Error).message}\n${advice}`, { path: args[1], cause });
    } finally {
      loads--;
    }
    watch();
  };
  // A preload, or the owner of a borrowed thread, may have loaded one already.
  const { cache } = process.getBuiltinModule('node:module').createRequire(process.execPath);
  if (Object.keys(cache).some((file) => file.endsWith('.node'))) watch();
  return () => {
    process.dlopen = dlopen;
    hook?.disable();
    leaveAddons(words);
  };
}
