// A tape that is too large for its reader's heap would end the reader's process, so its size is sent ahead of it.
import { Op, type Tape } from './tape.ts';

const WORTH_ANNOUNCING = 2 ** 20;
/** A value stands on the tape, and then in the object that holds it, which may grow by half while it is filled. */
const BYTES_A_VALUE = 20;
/** The smallest object, and its place in the reader's table of ids. */
const BYTES_AN_OBJECT = 64;
/** An entry of a Map, a Set or a dictionary costs more than an array's, and an array has a store of its own. */
const BYTES_A_LIST = 128;
const BYTES_A_BOX = 16;
const SHORT_TEXT = 64;

function bytesOf(entry: unknown): number {
  if (typeof entry === 'string') {
    const isNarrow = entry.length > SHORT_TEXT && !/[^\0-\xff]/.test(entry);
    return BYTES_A_BOX + entry.length * (isNarrow ? 1 : 2);
  }
  if (entry === Op.Items) return BYTES_A_LIST;
  if (typeof entry !== 'number') return 0;
  if (!Number.isInteger(entry)) return BYTES_A_BOX;
  return entry <= Op.Object && entry >= Op.Leaf ? BYTES_AN_OBJECT : 0;
}

/** About how much heap it takes to receive and rebuild `tape`, or `undefined` if that is too little to matter. */
export function sizeToAnnounce(tape: Tape): number | undefined {
  let bytes = tape.length * BYTES_A_VALUE;
  for (let index = 0; index < tape.length; index++) bytes += bytesOf(tape[index]);
  return bytes < WORTH_ANNOUNCING ? undefined : bytes;
}
