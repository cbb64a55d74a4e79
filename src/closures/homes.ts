// A function that uses `super` or a private name means something only within the class or object that it was written in.
import { types } from 'node:util';
import { chainOf, constructorOf } from '../base/objects.ts';
import { readVariable } from '../inspect/internals.ts';
import { sourceOf } from '../syntax/analyse.ts';
import type { Closure } from './closure.ts';
import { snapshotOf } from './moment.ts';
import { siteOf, type Site } from './sites.ts';

function encloses(outer: unknown, site: Site): outer is object {
  if (typeof outer !== 'function' || types.isProxy(outer) || !sourceOf(outer).includes(site.source)) return false;
  return siteOf(outer)?.script.id === site.script.id;
}

/** For copies that were compiled within a class, but as scripts of their own. */
export const homeClasses = new WeakMap<object, object>();

/** Looks among the classes of `near`, and then among the function's variables. */
export function findHomeClass({ fn, site }: Closure, near: unknown[]): object | undefined {
  const isHome = (type: unknown): type is object => {
    const syntax = encloses(type, site) && sourceOf(type) !== site.source ? siteOf(type)!.syntax?.class : undefined;
    return syntax !== undefined && site.syntax!.foreignPrivateNames.every((name) => syntax.privateNames.has(name));
  };
  const classes = near.flatMap((value) => [...chainOf(value)]).map((link) => constructorOf(link) ?? link);
  const variables = (): unknown[] =>
    (snapshotOf(fn)?.scopes ?? []).flatMap((scope) =>
      Object.keys(scope.object).map((name) => readVariable(scope, name)),
    );
  return homeClasses.get(fn) ?? classes.find(isHome) ?? variables().find(isHome);
}

/** The object literal, among `near` and their prototypes, with the method that is or that encloses the function. */
export function findHomeObject(site: Site, near: unknown[]): object | undefined {
  return near
    .flatMap((value) => [...chainOf(value)])
    .find((link) =>
      Reflect.ownKeys(link).some((key) =>
        Object.values(Object.getOwnPropertyDescriptor(link, key)!).some((part) => encloses(part, site)),
      ),
    );
}
