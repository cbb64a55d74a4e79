import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { lineageOf } from '../packages/lineage.ts';
import { refusalError, type Refusal } from '../pipe/stand-in.ts';
import { NOTHING, type Use } from '../syntax/use.ts';
import type { Writer } from './writer.ts';
import type { Key } from './trail.ts';

export const MAKE_IT_INSIDE = 'Make it inside the block, or wrap it with remote() and await its methods.';
const RETURN_DATA = 'Return the data that you need from it instead.';
const YIELD_DATA = 'To get what a generator yields, use timeoutEach(limit, block); or spread it into an array.';
const READ_IT_FIRST =
  'It belongs to an HTTP request. Read the value first, outside the block, and let the block name only that variable.';

const REQUESTS = /^(IncomingMessage|ServerResponse|Http2Server(Request|Response)|_?Request)$/;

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
  const forResult = types.isGeneratorObject(value) ? YIELD_DATA : RETURN_DATA;
  const wayOut =
    purpose === 'call' ? (writer.packageStates.advice() ?? requestAdvice(writer, value) ?? advice) : forResult;
  writeStandIn(writer, value, key, writer.trail.refusal(purpose, writer.holder, key, what, wayOut), use);
}

/** Frameworks wrap Node's request in objects of their own, whose getters and methods lead to it. */
function requestAdvice({ trail, holder, values }: Writer, value: object): string | undefined {
  const isRequest = (each: unknown): boolean =>
    isObject(each) &&
    !types.isProxy(each) &&
    REQUESTS.test(lineageOf(Object.getPrototypeOf(each) as object | null).base);
  return isRequest(value) || trail.wayTo(holder).some((id) => isRequest(values[id])) ? READ_IT_FIRST : undefined;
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
