import { types } from 'node:util';
import type { AnyFunction } from '../base/checks.ts';

/** A function that runs `fn` through `around`, with its name, its length and its way of failing: async ones reject. */
export function wrap<F extends AnyFunction>(fn: F, around: (call: () => unknown) => unknown): F {
  function plain(this: unknown, ...args: unknown[]): unknown {
    return around(() => Reflect.apply(fn, this, args));
  }
  async function rejecting(this: unknown, ...args: unknown[]): Promise<unknown> {
    return await plain.apply(this, args);
  }
  const wrapper = types.isAsyncFunction(fn) && !types.isGeneratorFunction(fn) ? rejecting : plain;
  return Object.defineProperties(wrapper, { name: { value: fn.name }, length: { value: fn.length } }) as unknown as F;
}
