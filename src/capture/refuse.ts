import { refusalError, type Refusal } from '../pipe/stand-in.ts';
import { NOTHING, type Use } from '../syntax/use.ts';
import type { Writer } from './writer.ts';
import type { Key } from './trail.ts';

export const MAKE_IT_INSIDE = 'Make it inside the block, or wrap it with remote() and await its methods.';
const RETURN_DATA = 'Return the data that you need from it instead.';

/** Writes what takes the place of a value that cannot be copied. With `use`, the members that are plain data still cross. */
export function refuse(
  writer: Writer,
  value: object,
  key: Key,
  what: string,
  advice = MAKE_IT_INSIDE,
  use?: Use,
): void {
  const { purpose } = writer.options;
  if (purpose === 'error' && !writer.trail.passesFunction(writer.holder)) {
    // Losing a property is better than losing the error.
    return void writer.tape.push(`[not copied: ${what}]`);
  }
  writeStandIn(
    writer,
    value,
    key,
    writer.trail.refusal(
      purpose,
      writer.holder,
      key,
      what,
      purpose === 'call' ? (writer.packageStates.advice() ?? advice) : RETURN_DATA,
    ),
    use,
  );
}

export function refuseLoader(writer: Writer, loader: object, key: Key): void {
  const what = "a bundler's module loader, which import() and require() have been compiled to";
  refuse(writer, loader, key, what, 'Import the module at the top of the file.');
}

export function writeStandIn(writer: Writer, value: object, key: Key, refusal: Refusal, use?: Use): void {
  const { purpose, entry } = writer.options;
  if (value === entry?.fn || (purpose === 'result' && !writer.trail.passesFunction(writer.holder)))
    throw refusalError(refusal);
  const known = use && {};
  const id = writer.make(
    value,
    key,
    'standIn',
    [refusal.message, refusal.path, typeof value === 'function', known],
    NOTHING,
  );
  if (use) writer.partials.start(id, use, 'opaque', writer.ids.get(known)!);
}
