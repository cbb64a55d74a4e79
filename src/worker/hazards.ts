// Counts the moments at which this thread must not be terminated: see kill-guard.ts.
import { asyncWrapProviders, AsyncResource, createHook, type AsyncHook } from 'node:async_hooks';
import { CaptureError } from '../base/errors.ts';
import { enterHazard, Hazard, leaveHazard } from '../pipe/kill-guard.ts';
import { addonAdvice } from '../pipe/stand-in.ts';
import { noteAddon } from './leftovers.ts';

interface Compiler {
  _compile(source: string, file: string, format?: string): unknown;
}

/** Node's own kinds of resource that are not among its providers. */
const SCHEDULED = new Set(['Timeout', 'Immediate', 'TickObject', 'Microtask']);

/** Returns its undo. */
export function guardLoads(words: Int32Array): () => void {
  const prototype = process.getBuiltinModule('node:module').prototype as unknown as Compiler;
  const compile = prototype._compile;
  prototype._compile = function (this: Compiler, ...args) {
    if (args[2] !== 'module') return compile.apply(this, args);
    enterHazard(words, Hazard.Load);
    try {
      return compile.apply(this, args);
    } finally {
      leaveHazard(words, Hazard.Load);
    }
  };
  return () => (prototype._compile = compile);
}

/**
 * Only async hooks hear of an addon's jobs. They slow every promise, so they are switched on by the first addon.
 * Returns its undo.
 */
export function guardAddons(words: Int32Array): () => void {
  const { dlopen } = process;
  const jobs = new Set<number>();
  let hook: AsyncHook | undefined;
  let loads = 0;
  const watch = (): void => {
    noteAddon();
    hook ??= createHook({
      init(id, type, _trigger, resource) {
        // What an addon makes while it loads is no job, and lasts as long as the thread.
        if (type in asyncWrapProviders || SCHEDULED.has(type) || resource instanceof AsyncResource || loads > 0) return;
        enterHazard(words, Hazard.AddonJob);
        jobs.add(id);
      },
      after(id) {
        if (jobs.delete(id)) leaveHazard(words, Hazard.AddonJob);
      },
    }).enable();
  };
  process.dlopen = (...args) => {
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
  };
}
