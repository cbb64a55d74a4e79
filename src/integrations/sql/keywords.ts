// Reads the first words of a statement. Each function moves forward only, so that any text takes linear time.

export type Lexicon = 'mysql' | 'postgres';

export interface Word {
  /** In upper case; empty where no word stands, or the text cannot be read. */
  text: string;
  end: number;
}

const WORD = /[\w$\u0080-\uffff]*/y;
const SPACE = ' \t\n\r\f\v';
const LINE_ENDS = { mysql: '\n', postgres: '\n\r' };

export function skipSpace(sql: string, at: number): number {
  while (at < sql.length && SPACE.includes(sql[at]!)) at++;
  return at;
}

function opensLineComment(sql: string, at: number, lexicon: Lexicon): boolean {
  if (lexicon === 'postgres') return sql.startsWith('--', at);
  return sql[at] === '#' || (sql.startsWith('--', at) && (sql[at + 2] ?? ' ') <= ' ');
}

/** Gives `start` if no whole comment stands there. */
function skipComment(sql: string, start: number, lexicon: Lexicon): number {
  let at = start;
  if (opensLineComment(sql, at, lexicon)) {
    while (at < sql.length && !LINE_ENDS[lexicon].includes(sql[at]!)) at++;
    return at;
  }
  if (!sql.startsWith('/*', at)) return start;
  // The server runs what these hold.
  if (lexicon === 'mysql' && (sql.startsWith('/*!', at) || sql.startsWith('/*M!', at))) return start;
  let depth = 1;
  for (at += 2; at < sql.length; at++) {
    if (sql.startsWith('*/', at)) depth--;
    else if (lexicon === 'postgres' && sql.startsWith('/*', at)) depth++;
    else continue;
    at++;
    if (depth === 0) return at + 1;
  }
  return start;
}

/** Skips white space and comments. */
export function skipGap(sql: string, at: number, lexicon: Lexicon): number {
  for (;;) {
    const start = skipSpace(sql, at);
    at = skipComment(sql, start, lexicon);
    if (at === start) return at;
  }
}

/** `start` is at the opening quote. A doubled quote is part of the text. */
export function skipQuoted(sql: string, start: number, backslashEscapes: boolean): number {
  const quote = sql[start];
  for (let at = start + 1; at < sql.length; at++) {
    if (sql[at] === quote && sql[at + 1] !== quote) return at + 1;
    if (sql[at] === quote || (backslashEscapes && sql[at] === '\\')) at++;
  }
  return sql.length;
}

export function nextWord(sql: string, at: number, lexicon: Lexicon): Word {
  WORD.lastIndex = skipGap(sql, at, lexicon);
  const [text] = WORD.exec(sql)!;
  // Upper-casing would make a keyword of a name such as "ſelect".
  return { text: /^\w+$/.test(text) ? text.toUpperCase() : text, end: WORD.lastIndex };
}

/** The word that says what kind of statement this is, after white space, comments and parentheses. */
export function firstWord(sql: string, lexicon: Lexicon): Word {
  let at = skipGap(sql, 0, lexicon);
  while (sql[at] === '(') at = skipGap(sql, at + 1, lexicon);
  return nextWord(sql, at, lexicon);
}

export function isRollback(sql: string, lexicon: Lexicon): boolean {
  const { text, end } = firstWord(sql, lexicon);
  if (lexicon === 'postgres') return text === 'ROLLBACK' || text === 'ABORT';
  if (text !== 'XA') return text === 'ROLLBACK';
  // An XA transaction must be ended before it can be rolled back.
  return ['END', 'ROLLBACK'].includes(nextWord(sql, end, lexicon).text);
}

/** Errs towards `true`: a semicolon in a string counts too. */
export function mayHoldSeveral(sql: string, lexicon: Lexicon): boolean {
  const at = sql.indexOf(';', skipGap(sql, 0, lexicon));
  return at >= 0 && skipSpace(sql, at + 1) < sql.length;
}
