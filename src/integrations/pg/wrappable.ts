import { firstWord } from '../sql/keywords.ts';

/** These may commit by themselves; or, as `LOCK` and `DECLARE` do, owe their caller an error outside a transaction. */
const NEVER = new Set(['VACUUM', 'CLUSTER', 'REINDEX', 'CALL', 'LOCK', 'DECLARE']);

const DEFINITIONS = new Set(['CREATE', 'ALTER', 'DROP']);
const NOT_TRANSACTIONAL = /\b(?:concurrently|database|tablespace|system|subscription|add\s+value)\b/i;

/** Whether a single statement does the same inside a transaction as outside one. Errs towards `false`. */
export function isWrappable(sql: string): boolean {
  const { text } = firstWord(sql, 'postgres');
  if (text === 'DO') return !/\b(?:commit|rollback|call)\b/i.test(sql);
  return DEFINITIONS.has(text) ? !NOT_TRANSACTIONAL.test(sql) : !NEVER.has(text);
}
