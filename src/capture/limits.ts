import { isObject } from '../base/checks.ts';
import { hasHeapRoom } from '../base/heap.ts';
import type { Key } from './trail.ts';
import type { TapeWriter } from './writer.ts';

export const MOST_NESTING = 200;
const MOST_OBJECTS = 5_000_000;
const MOST_VALUES = 50_000_000;
const MOST_CHARACTERS = 1_000_000_000;

/** What the tape and the table of ids take at the moment when they grow. */
const BYTES_A_VALUE = 20;
const BYTES_AN_OBJECT = 80;
/** With this many pairs of equal objects expected among the samples, finding none is no accident. */
const TELLING_PAIRS = 20;
const MOST_SAMPLES = 200_000;

const count = (limit: number): string => limit.toLocaleString('en-US');
const tooManyObjects = (): string => `more than ${count(MOST_OBJECTS)} objects`;

type Sized = TapeWriter & { characters: number };

function excess({ values, tape, characters }: Sized, coming: number): string | undefined {
  if (values.length > MOST_OBJECTS) return tooManyObjects();
  if (tape.length + coming > MOST_VALUES) return `more than ${count(MOST_VALUES)} values`;
  if (characters > MOST_CHARACTERS) return `more than ${count(MOST_CHARACTERS)} characters`;
  const needed = (tape.length + coming) * BYTES_A_VALUE + values.length * BYTES_AN_OBJECT;
  return hasHeapRoom(needed) ? undefined : 'more than the heap has room for';
}

function refuseSize(writer: TapeWriter, key: Key, problem: string): never {
  const advice = 'Send the data in batches, or as a Buffer with transfer(), or load it inside the block.';
  return writer.fail(key, `where the copy came to ${problem}`, advice, 'there is too much to copy');
}

/** Fails if the snapshot, with `coming` more values, is past the limits. */
export function checkSize(writer: Sized, key: Key, coming: number): void {
  const problem = excess(writer, coming);
  if (problem) refuseSize(writer, key, problem);
}

/**
 * Refuses an array of too many objects before it has been copied. To be within the limit, enough of its elements would have to
 * be primitives or repeats for a random sample to show some.
 */
export function checkLongArray(writer: TapeWriter, array: unknown[]): void {
  const surplus = array.length - MOST_OBJECTS;
  const samples = array.length * Math.sqrt(TELLING_PAIRS / surplus);
  if (surplus <= 0 || samples > MOST_SAMPLES) return;
  const seen = new Map<unknown, number>();
  while (seen.size < samples) {
    const index = Math.floor(Math.random() * array.length);
    const element = array[index];
    if (!isObject(element) || (seen.get(element) ?? index) !== index) return;
    seen.set(element, index);
  }
  refuseSize(writer, undefined, tooManyObjects());
}
