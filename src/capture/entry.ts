// What the block itself does to the variables around it is lost, which is most likely not what its author meant.
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { origins } from '../base/made.ts';
import { ownValue } from '../base/objects.ts';
import type { Closure } from '../closures/closure.ts';
import { referenceTo } from '../packages/references.ts';
import type { Writer } from './writer.ts';

function isCopied(value: unknown): value is object {
  if (!isObject(value) || types.isProxy(value) || referenceTo(value) || origins.has(value)) return false;
  return !(ArrayBuffer.isView(value) && types.isSharedArrayBuffer(value.buffer));
}

export function checkEntry(writer: Writer, { site, variables }: Closure, receiver: unknown): void {
  const { free, mutations } = site.syntax!;
  const assigned = free.find((each) => each.assigned);
  if (assigned) {
    const advice = `Return the value instead: ${assigned.name} = await timeout(limit, () => …).`;
    const opening = 'the block assigns to a variable outside itself';
    writer.fail({ variable: assigned.name }, 'which would change only in the worker', advice, opening);
  }
  const changesCopy = ([name, ...keys]: string[]): boolean => {
    const start = name === 'this' ? receiver : variables.get(name!)?.value;
    return isCopied(keys.reduce((value, key) => (isCopied(value) ? ownValue(value, key) : value), start));
  };
  writer.requires.changed = mutations.find(changesCopy)?.join('.');
}
