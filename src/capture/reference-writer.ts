// What the other side loads for itself, and what it should find there.
import { types } from 'node:util';
import { lineageOf } from '../packages/lineage.ts';
import { locatorFor } from '../packages/locators.ts';
import { loadedPackage } from '../packages/owners.ts';
import type { Package } from '../packages/packages.ts';
import { referenceTo } from '../packages/references.ts';
import type { Site } from '../closures/sites.ts';
import { isUnset, Op } from '../pipe/tape.ts';
import type { Use } from '../syntax/use.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

/** hardstop's own names, and the standard globals other than `process`. */
const WITHOUT_ENVIRONMENT = /^\{"from":("own"|"intrinsic"|"global","module":"","steps":\["(?!process"))/;

export function writeReference(writer: Writer, value: object | symbol, key: Key, use: Use, locator: string): void {
  const { requires } = writer;
  writer.make(value, key, 'reference', [locator, typeof value]);
  writer.anchor(value);
  if (referenceTo(value)!.owner) (requires.locators ??= []).push(locator);
  requires.usesEnvironment ||= !WITHOUT_ENVIRONMENT.test(locator);
  if (isSharedInstance(value)) expectSetMembers(writer, value);
  if (value === globalThis) writer.globals.reach(use);
}

/** Something that this package made is about to be copied, and may depend on the package's own state. */
export function notePackage(writer: Writer, owner: Package): void {
  for (const collection of owner.weak) writer.weakEntries.follow(collection);
  if (writer.options.purpose === 'call') for (const settings of owner.settings) expectSetMembers(writer, settings);
}

/** The last resort for a package whose objects cannot work with its loaded code: all of it is copied, and so agrees. */
export function copyWholePackage(writer: Writer, site: Site): void {
  const owner = loadedPackage(site, writer.copiedPackages);
  if (owner && writer.options.purpose === 'call') writer.copiedPackages.add(owner.folder);
}

/** Tells the other side which members it should find on the prototypes, from packages, of an object that is copied. */
export function expectMembers(writer: Writer, prototype: object | null): void {
  for (let link = prototype; link && !types.isProxy(link) && writer.meet(link); link = Object.getPrototypeOf(link)) {
    if (referenceTo(link)?.owner) expectSetMembers(writer, link);
  }
}

function expectSetMembers(writer: Writer, holder: object): void {
  const locator = locatorFor(holder, writer.copiedPackages);
  if (!locator) return;
  const names = Object.getOwnPropertyNames(holder);
  const unset = names.filter((key) => isUnset(holder, key));
  writer.later(writer.holder, () => {
    writer.tape.push(Op.Step, 'expects', 3);
    writer.write(holder);
    writer.tape.push(locator, JSON.stringify(names.filter((key) => !unset.includes(key))));
    writer.recorder?.watch(writer.ids.get(holder)!, () => [
      Object.getOwnPropertyNames(holder).length,
      unset.every((key) => isUnset(holder, key)),
    ]);
  });
}

/** An object that a package keeps and hands out, and may finish only when it is first asked for. */
function isSharedInstance(value: object | symbol): value is object {
  if (typeof value !== 'object' || types.isProxy(value)) return false;
  const { owner, step } = referenceTo(value)!;
  const prototype = Object.getPrototypeOf(value) as object | null;
  return (
    owner !== undefined &&
    step !== 'default' &&
    step !== 'prototype' &&
    step !== null &&
    prototype !== null &&
    !lineageOf(prototype).isBase
  );
}
