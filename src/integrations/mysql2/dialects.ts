// Where each server takes a time limit in the text of a statement.
import { firstWord, nextWord, skipGap, skipQuoted, skipSpace } from '../sql/keywords.ts';

/** The place of a limit in one statement. */
export interface Slot {
  /** The limit that the statement names itself, which overrides the session's. `Infinity` if it turns limits off. */
  ownMs?: number | undefined;
  fill(ms: number): string;
}

export interface Dialect {
  /** The session variable that limits statements. */
  variable: string;
  msPerUnit: number;
  /** The number of the error for a statement that was stopped at its limit. */
  errno: number;
  /** Gives nothing for a statement that takes no limit, or cannot be read. */
  findSlot(sql: string): Slot | undefined;
}

function slot(sql: string, start: number, end: number, write: (ms: number) => string, ownMs?: number): Slot {
  return { ownMs, fill: (ms) => sql.slice(0, start) + write(ms) + sql.slice(end) };
}

function findHint(sql: string): Slot | undefined {
  const { text, end } = firstWord(sql, 'mysql');
  if (text !== 'SELECT') return undefined;
  const opening = skipSpace(sql, end);
  if (!sql.startsWith('/*+', opening)) return slot(sql, end, end, (ms) => ` /*+ MAX_EXECUTION_TIME(${ms}) */`);

  // The server reads only one hint comment, and drops whatever follows a mistake in it: ours goes first.
  const start = opening + 3;
  const closing = sql.indexOf('*/', start);
  if (closing < 0) return undefined;
  const own = /\bMAX_EXECUTION_TIME\b(?:(\s*\(\s*)(\d+)\s*\))?/di.exec(sql.slice(start, closing));
  if (!own) return slot(sql, start, start, (ms) => ` MAX_EXECUTION_TIME(${ms}) `);
  const digits = own.indices![2];
  // A hint of 0 leaves the session's limit in force.
  return digits && slot(sql, start + digits[0], start + digits[1], String, Number(own[2]) || undefined);
}

const inSeconds = (ms: number): string => String(ms / 1000);

/** `at` is just after the variable's name. Only a plain number can be compared with ours. */
function readOwnSetting(sql: string, at: number): Slot | undefined {
  at = skipGap(sql, at, 'mysql');
  const sign = ['=', ':='].find((each) => sql.startsWith(each, at));
  if (!sign) return undefined;
  const start = skipGap(sql, at + sign.length, 'mysql');
  const number = /^(?:\d+(?:\.\d*)?|\.\d+)/.exec(sql.slice(start))?.[0];
  if (!number) return undefined;
  const end = start + number.length;
  if (sql[skipGap(sql, end, 'mysql')] !== ',' && nextWord(sql, end, 'mysql').text !== 'FOR') return undefined;
  return slot(sql, start, end, inSeconds, Number(number) * 1000 || Infinity);
}

/** Of two nested `SET STATEMENT`s only the inner counts, so the limit joins the list that begins at `start`. */
function findAmongSettings(sql: string, start: number): Slot | undefined {
  for (let at = skipGap(sql, start, 'mysql'); at < sql.length; at = skipGap(sql, at, 'mysql')) {
    if (sql.startsWith('/*', at)) return undefined;
    const quoted = '\'"`'.includes(sql[at]!);
    const end = quoted ? skipQuoted(sql, at, sql[at] !== '`') : Math.max(at + 1, nextWord(sql, at, 'mysql').end);
    const token = sql.slice(at, end);
    if (/^`?max_statement_time`?$/i.test(token)) return readOwnSetting(sql, end);
    if (/^for$/i.test(token)) return slot(sql, start, start, (ms) => ` max_statement_time=${inSeconds(ms)},`);
    at = end;
  }
  return undefined;
}

/** These end at once, or must not be cut short. */
const UNLIMITED = new Set(['', 'BEGIN', 'START', 'COMMIT', 'ROLLBACK', 'SAVEPOINT', 'RELEASE', 'XA', 'USE']);

function findSetting(sql: string): Slot | undefined {
  const { text, end } = firstWord(sql, 'mysql');
  const second = nextWord(sql, end, 'mysql');
  // `BEGIN NOT ATOMIC` opens a block of code, not a transaction.
  if (UNLIMITED.has(text) && !(text === 'BEGIN' && second.text === 'NOT')) return undefined;
  if (text === 'SET') {
    if (second.text === 'STATEMENT') return findAmongSettings(sql, second.end);
    // `SET STATEMENT` would put back the very variable that this sets.
    if (/max_statement_time/i.test(sql)) return undefined;
  }
  return slot(sql, 0, 0, (ms) => `SET STATEMENT max_statement_time=${inSeconds(ms)} FOR `);
}

export const mysql: Dialect = { variable: 'max_execution_time', msPerUnit: 1, errno: 3024, findSlot: findHint };

export const mariadb: Dialect = { variable: 'max_statement_time', msPerUnit: 1000, errno: 1969, findSlot: findSetting };
