import { refusalError, type Refusal } from '../pipe/stand-in.ts';
import { NOTHING, type Use } from '../syntax/use.ts';
import type { Packing } from './walk.ts';
import type { Key } from './trail.ts';

export const MAKE_IT_INSIDE = 'Make it inside the block, or wrap it with remote() and await its methods.';
const RETURN_DATA = 'Return the data that you need from it instead.';

/** Writes what takes the place of a value that cannot be copied. With `use`, the members that are plain data still cross. */
export function refuse(
  packing: Packing,
  value: object,
  key: Key,
  what: string,
  advice = MAKE_IT_INSIDE,
  use?: Use,
): void {
  const { purpose } = packing.options;
  if (purpose === 'error' && !packing.trail.passesFunction(packing.holder)) {
    // Losing a property is better than losing the error.
    return void packing.tape.push(`[not copied: ${what}]`);
  }
  writeStandIn(packing, value, key, packing.refusal(key, what, purpose === 'call' ? advice : RETURN_DATA), use);
}

export function writeStandIn(packing: Packing, value: object, key: Key, refusal: Refusal, use?: Use): void {
  const { purpose, entry } = packing.options;
  if (value === entry?.fn || (purpose === 'result' && !packing.trail.passesFunction(packing.holder)))
    throw refusalError(refusal);
  const known = use && {};
  const id = packing.make(
    value,
    key,
    'standIn',
    [refusal.message, refusal.path, typeof value === 'function', known],
    NOTHING,
  );
  if (use) packing.partials.startOpaque(id, packing.ids.get(known)!, use);
}
