import { hasHeapRoom } from '../base/heap.ts';
import type { Packing } from './walk.ts';
import type { Key } from './trail.ts';

export const MOST_NESTING = 200;
const MOST_OBJECTS = 5_000_000;
const MOST_VALUES = 50_000_000;
const MOST_CHARACTERS = 1_000_000_000;

/** What the tape and the table of ids take at the moment when they grow. */
const BYTES_A_VALUE = 20;
const BYTES_AN_OBJECT = 80;

function excess({ values, tape, characters }: Packing, coming: number): string | undefined {
  const count = (limit: number): string => limit.toLocaleString('en-US');
  if (values.length > MOST_OBJECTS) return `more than ${count(MOST_OBJECTS)} objects`;
  if (tape.length + coming > MOST_VALUES) return `more than ${count(MOST_VALUES)} values`;
  if (characters > MOST_CHARACTERS) return `more than ${count(MOST_CHARACTERS)} characters`;
  const needed = (tape.length + coming) * BYTES_A_VALUE + values.length * BYTES_AN_OBJECT;
  return hasHeapRoom(needed) ? undefined : 'more than the heap has room for';
}

/** Fails if the snapshot, with `coming` more values, is past the limits. */
export function checkSize(packing: Packing, key: Key, coming: number): void {
  const problem = excess(packing, coming);
  if (!problem) return;
  const advice = 'Send the data in batches, or as a Buffer with transfer(), or load it inside the block.';
  packing.fail(key, `where the copy came to ${problem}`, advice, 'there is too much to copy');
}
