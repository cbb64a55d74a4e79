// Cuts a text into statements and tokens, so that what stands in a string or a comment is never taken for a keyword.
import { nextWord, skipGap, skipQuoted, type Lexicon } from './keywords.ts';

/** How one connection reads a text. */
export interface Syntax {
  lexicon: Lexicon;
  /** Whether the server takes several statements in one text. */
  several: boolean;
  /** Whether a backslash escapes the next character of a plain string. */
  backslashEscapes: boolean;
}

export interface Token {
  /** A word in upper case, one mark, or `'` for anything quoted. */
  text: string;
  start: number;
  end: number;
}

const PLAIN_RUN = /[^;'"`$/*#-]*/y;
const WORD_PART = /[\w\u0080-\uffff]/;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;
/** Opens a comment whose content MySQL or MariaDB runs. */
const CODE_COMMENT = /\/\*M?!\d*/y;

function matchAt(pattern: RegExp, sql: string, at: number): string | undefined {
  pattern.lastIndex = at;
  return pattern.exec(sql)?.[0];
}

/** Gives `start` if nothing quoted stands there. */
function skipLiteral(sql: string, start: number, { lexicon, backslashEscapes }: Syntax): number {
  const mark = sql[start]!;
  if (mark === "'") return skipQuoted(sql, start, backslashEscapes);
  if (mark === '"') return skipQuoted(sql, start, backslashEscapes && lexicon === 'mysql');
  if (lexicon === 'mysql') return mark === '`' ? skipQuoted(sql, start, false) : start;
  if ('eE'.includes(mark) && sql[start + 1] === "'") return skipQuoted(sql, start + 1, true);
  const tag = mark === '$' && matchAt(DOLLAR_QUOTE, sql, start);
  if (!tag) return start;
  const closing = sql.indexOf(tag, start + tag.length);
  return closing < 0 ? sql.length : closing + tag.length;
}

/** Reads a text from left to right. */
class Scanner {
  readonly #sql: string;
  readonly #syntax: Syntax;
  #at = 0;
  #inCodeComment = false;

  constructor(sql: string, syntax: Syntax) {
    this.#sql = sql;
    this.#syntax = syntax;
  }

  next(): Token | undefined {
    const sql = this.#sql;
    const start = this.#skipGap();
    if (start >= sql.length) return undefined;
    this.#at = skipLiteral(sql, start, this.#syntax);
    if (this.#at > start) return { text: "'", start, end: this.#at };
    const word = nextWord(sql, start, this.#syntax.lexicon);
    this.#at = Math.max(word.end, start + 1);
    return { text: word.text || sql[start]!, start, end: this.#at };
  }

  /** Passes quickly over tokens that neither end a statement nor open a string or a comment. */
  skipPlainTokens(): void {
    const start = this.#at;
    this.#at += matchAt(PLAIN_RUN, this.#sql, start)!.length;
    // The word before a quote or a dollar sign decides what that means.
    while (this.#at > start && WORD_PART.test(this.#sql[this.#at - 1]!)) this.#at--;
  }

  #skipGap(): number {
    const sql = this.#sql;
    const { lexicon } = this.#syntax;
    for (let at = this.#at; ;) {
      at = skipGap(sql, at, lexicon);
      if (this.#inCodeComment && sql.startsWith('*/', at)) {
        this.#inCodeComment = false;
        at += 2;
        continue;
      }
      if (!sql.startsWith('/*', at)) return at;
      const opening = lexicon === 'mysql' && matchAt(CODE_COMMENT, sql, at);
      // Any other comment that the gap has left is never closed.
      if (!opening) return sql.length;
      this.#inCodeComment = true;
      at += opening.length;
    }
  }
}

/** Gives each statement's tokens; only the first, unless `matters` accepts that, since a bulk insert may have millions. */
export function* statementsOf(
  sql: string,
  syntax: Syntax,
  matters: (firstWord: string) => boolean,
): Generator<Token[], void, void> {
  // One at the very end separates nothing.
  const lastSeparator = syntax.several ? sql.lastIndexOf(';', sql.trimEnd().length - 2) : -1;
  const scanner = new Scanner(sql, syntax);
  let statement: Token[] = [];
  for (let token; (token = scanner.next());) {
    if (token.text === ';') {
      if (statement.length > 0) yield statement;
      if (!syntax.several) return;
      statement = [];
    } else if (statement.length === 0 || matters(statement[0]!.text)) statement.push(token);
    else if (token.start > lastSeparator) break;
    else scanner.skipPlainTokens();
  }
  if (statement.length > 0) yield statement;
}
