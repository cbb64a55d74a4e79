// What a text does to its connection's transaction, which decides whether it may be refused, and what must follow.
import { isRollback } from './keywords.ts';
import { statementsOf, type Syntax, type Token } from './tokens.ts';

export interface Effect {
  /** It is sent however late it is. Libraries take it that such a text cannot fail, and lose track if it does. */
  exempt: boolean;
  /** It does something that can take time. */
  works: boolean;
  several: boolean;
  /** It ends a transaction that was open before it. Its caller takes that for ended even if the text fails. */
  closes: boolean;
  /** If it is stopped, it may leave a transaction open that its caller knows nothing of. */
  mayBegin: boolean;
  /** The XA transaction that it names, as written. */
  xid?: string | undefined;
}

/**
 * A `'setting'` changes only the state of the connection, at once; savepoints count. A `'program'` runs statements that do
 * not show in the text.
 */
type Kind = 'begin' | 'commit' | 'rollback' | 'setting' | 'program' | 'work';

type Rules = Record<string, Kind | ((words: string[]) => Kind)>;

const rollbackKind = (words: string[]): Kind =>
  words.includes('TO') || words[1] === 'PREPARED' ? 'setting' : 'rollback';

const POSTGRES: Rules = {
  BEGIN: 'begin',
  START: 'begin',
  // The second of two phases carries out a decision that other databases may have followed already.
  COMMIT: (words) => (words[1] === 'PREPARED' ? 'setting' : 'commit'),
  END: 'commit',
  PREPARE: (words) => (words[1] === 'TRANSACTION' && !words.includes('AS') ? 'commit' : 'work'),
  ROLLBACK: rollbackKind,
  ABORT: 'rollback',
  SAVEPOINT: 'setting',
  RELEASE: 'setting',
  // It can run the checks that were deferred.
  SET: (words) => (words[1] === 'CONSTRAINTS' ? 'work' : 'setting'),
  RESET: 'setting',
  DISCARD: 'setting',
  CREATE: (words) => (words.some((word, at) => word === 'BEGIN' && words[at + 1] === 'ATOMIC') ? 'program' : 'work'),
};

const BEYOND_SESSION = new Set(['GLOBAL', 'PERSIST', 'PERSIST_ONLY', 'PASSWORD']);

function mysqlSetKind(words: string[]): Kind {
  if (words[1] === 'STATEMENT') {
    const inner = words.slice(words.indexOf('FOR') + 1);
    return inner[1] === 'STATEMENT' ? 'program' : kindOf(inner, MYSQL);
  }
  // A parenthesis may hold a subquery or call a function.
  if (words[1] === 'DEFAULT' || words.some((word) => word === '(' || BEYOND_SESSION.has(word))) return 'work';
  const setsUserVariable = words[1] === '@' && words[2] !== '@';
  return setsUserVariable && !words.includes('AUTOCOMMIT') ? 'work' : 'setting';
}

function xaKind([, verb, ...rest]: string[]): Kind {
  if (verb === 'START' || verb === 'BEGIN') return 'begin';
  if (verb === 'PREPARE' || (verb === 'COMMIT' && rest.includes('PHASE'))) return 'commit';
  if (verb === 'ROLLBACK') return 'rollback';
  return verb === 'RECOVER' ? 'work' : 'setting';
}

const PROGRAM_WORDS = ['CALL', 'EXECUTE', 'DECLARE', 'IF', 'CASE', 'LOOP', 'WHILE', 'REPEAT', 'FOR'];

const MYSQL: Rules = {
  BEGIN: ([, next = 'WORK']) => (next === 'WORK' ? 'begin' : 'program'),
  START: (words) => (words[1] === 'TRANSACTION' ? 'begin' : 'work'),
  COMMIT: 'commit',
  ROLLBACK: rollbackKind,
  SAVEPOINT: 'setting',
  RELEASE: 'setting',
  SET: mysqlSetKind,
  USE: 'setting',
  UNLOCK: 'setting',
  XA: xaKind,
  ...Object.fromEntries(PROGRAM_WORDS.map((word) => [word, 'program'] as const)),
};

function kindOf(words: string[], rules: Rules): Kind {
  const rule = rules[words[0] ?? ''] ?? 'work';
  return typeof rule === 'function' ? rule(words) : rule;
}

const AFTER_XID = new Set(['ONE', 'PHASE', 'JOIN', 'RESUME', 'SUSPEND', 'FOR', 'MIGRATE']);

function readXid(sql: string, tokens: Token[]): string | undefined {
  const parts = tokens.slice(2).filter(({ text }) => !AFTER_XID.has(text));
  if (tokens[0]!.text !== 'XA' || parts.length === 0) return undefined;
  const xid = sql.slice(parts[0]!.start, parts.at(-1)!.end);
  // It is sent again in a statement of ours, which must stay one statement however the server reads quotes.
  return xid.includes(';') ? undefined : xid;
}

/** For a text that was not read. */
export const PLAIN_WORK: Effect = { exempt: false, works: true, several: false, closes: false, mayBegin: false };

export function readEffect(sql: string, syntax: Syntax): Effect {
  const rules = syntax.lexicon === 'postgres' ? POSTGRES : MYSQL;
  const effect = { ...PLAIN_WORK, works: false };
  let count = 0;
  let begun = false;
  let commits = false;
  /** The body of a PostgreSQL function, `BEGIN ATOMIC …; END`, whose `END` is no commit. */
  let inBody = false;
  for (const tokens of statementsOf(sql, syntax, (word) => typeof rules[word] === 'function')) {
    const words = tokens.map(({ text }) => text);
    if (inBody) {
      inBody = words[0] !== 'END';
      continue;
    }
    const kind = kindOf(words, rules);
    count++;
    inBody = rules === POSTGRES && kind === 'program' && words.at(-1) !== 'END';
    begun ||= kind === 'begin';
    commits ||= kind === 'commit';
    effect.works ||= kind === 'work' || kind === 'program';
    effect.closes ||= !begun && (kind === 'commit' || kind === 'rollback');
    effect.mayBegin ||= begun || kind === 'program' || words.includes('AUTOCOMMIT');
    effect.xid = readXid(sql, tokens) ?? effect.xid;
  }
  if (count === 0) return PLAIN_WORK;
  return { ...effect, several: count > 1, exempt: !(effect.works || commits) || isRollback(sql, syntax.lexicon) };
}
