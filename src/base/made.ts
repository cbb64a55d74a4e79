import type { AnyFunction } from './checks.ts';

export interface Origin {
  maker: AnyFunction;
  parts: unknown[];
}

/** What hardstop made. A worker makes it again from its parts, in place of copying hardstop's insides. */
export const origins = new WeakMap<object, Origin>();

export function madeBy<T extends object>(maker: AnyFunction, parts: unknown[], made: T): T {
  origins.set(made, { maker, parts });
  return made;
}

/** hardstop's own functions and classes, by name. Each thread has its own, so they cross as names. */
export const ownNames: Record<string, unknown> = {};
