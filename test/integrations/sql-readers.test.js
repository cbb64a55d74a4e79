import fc from 'fast-check';
import mysql2 from 'mysql2';
import pg from 'pg';
import { describe, expect, test } from 'vitest';
// The readers are not exported, and hold no state, so they are taken from the source.
import { mariadb, mysql } from '../../src/integrations/mysql2/dialects.ts';
import { readEffect } from '../../src/integrations/sql/effects.ts';
import { firstWord, isRollback, mayHoldSeveral } from '../../src/integrations/sql/keywords.ts';

const settings = { seed: 7, numRuns: 2000 };
const limited = (dialect, sql) => dialect.findSlot(sql)?.fill(1500);

const syntaxOf = (lexicon) => ({ lexicon, several: true, backslashEscapes: lexicon === 'mysql' });

function readAll(sql) {
  const words = ['mysql', 'postgres'].map((each) => [
    firstWord(sql, each),
    isRollback(sql, each),
    mayHoldSeveral(sql, each),
  ]);
  return [words, limited(mysql, sql), limited(mariadb, sql)];
}

describe('examples', () => {
  const hint = '/*+ MAX_EXECUTION_TIME(1500) */';
  test.each([
    ['SELECT 1', `SELECT ${hint} 1`],
    ['sElEcT*from t', `sElEcT ${hint}*from t`],
    [
      '\n /* SELECT */ -- SELECT\n# SELECT\n( (select 1))',
      `\n /* SELECT */ -- SELECT\n# SELECT\n( (select ${hint} 1))`,
    ],
    ['SELECT 1 UNION SELECT 2', `SELECT ${hint} 1 UNION SELECT 2`],
    ["SELECT '/*+ MAX_EXECUTION_TIME(1) */'", `SELECT ${hint} '/*+ MAX_EXECUTION_TIME(1) */'`],
    ['SELECT\n/*+BKA(t)*/ 1', 'SELECT\n/*+ MAX_EXECUTION_TIME(1500) BKA(t)*/ 1'],
    ['SELECT /*+ BKA(t) max_execution_time ( 9000 ) */ 1', 'SELECT /*+ BKA(t) max_execution_time ( 1500 ) */ 1'],
  ])('MySQL: %j', (sql, expected) => expect(limited(mysql, sql)).toBe(expected));

  test.each([
    '',
    'UPDATE t SET a = (SELECT 1)',
    'selection',
    'ſelect 1',
    '/* SELECT 1',
    '--SELECT\nSELECT 1',
    '/*! INSERT INTO t */ SELECT 1',
    'SELECT /*+ BKA(t) 1',
    'SELECT /*+ SET_VAR(max_execution_time = 5) */ 1',
  ])('MySQL leaves %j alone', (sql) => expect(limited(mysql, sql)).toBeUndefined());

  test.each([
    ['/* a */ DELETE FROM t', 'SET STATEMENT max_statement_time=1.5 FOR /* a */ DELETE FROM t'],
    [
      "SET STATEMENT a='max_statement_time' FOR DO 1",
      "SET STATEMENT max_statement_time=1.5, a='max_statement_time' FOR DO 1",
    ],
    [
      "SET STATEMENT a=' FOR ', `max_statement_time` := 9. FOR DO 1",
      "SET STATEMENT a=' FOR ', `max_statement_time` := 1.5 FOR DO 1",
    ],
    ['SET STATEMENT max_statement_time=1e-3 FOR DO 1', undefined],
    ['SET STATEMENT a=1', undefined],
    ['SET @@max_statement_time = 5', undefined],
    ['commit', undefined],
  ])('MariaDB: %j', (sql, expected) => expect(limited(mariadb, sql)).toBe(expected));

  test.each([
    ['postgres', '/* a /* b */ c */ --x\r abort', true],
    ['postgres', '/* a /* b */ ROLLBACK', false],
    ['mysql', '/* a /* b */ ROLLBACK', true],
    ['mysql', 'rollbacks', false],
    ['mysql', "SELECT 'ROLLBACK'", false],
  ])('%s: is %j a rollback? %s', (lexicon, sql, expected) => expect(isRollback(sql, lexicon)).toBe(expected));
});

describe('properties', () => {
  const pieces = ['SELECT', 'select ', 'SET STATEMENT ', ' FOR ', 'max_statement_time', 'MAX_EXECUTION_TIME', '=', '7'];
  const marks = ['/*', '/*+', '/*!', '*/', '-- ', '#', '\n', ' ', '(', ')', "'", '"', '`', '\\', ';', ',', '$&', '$a$'];
  const piece = fc.oneof(
    fc.constantFrom(...pieces),
    fc.constantFrom(...marks),
    fc.string({ unit: 'binary', maxLength: 2 }),
  );
  const noise = fc.array(piece, { maxLength: 12 }).map((parts) => parts.join(''));
  const starts = [
    '',
    'SELECT ',
    'SELECT /*+ ',
    'SELECT /*+ MAX_EXECUTION_TIME(7)',
    'SET STATEMENT ',
    'SET STATEMENT max_statement_time=7 FOR ',
  ];
  const text = fc.tuple(fc.constantFrom(...starts), noise).map((parts) => parts.join(''));

  test('any text is read, and nothing in it changes but the limit', () => {
    const insertions = [
      ' /*+ MAX_EXECUTION_TIME(987654) */',
      ' MAX_EXECUTION_TIME(987654) ',
      'SET STATEMENT max_statement_time=987.654 FOR ',
      ' max_statement_time=987.654,',
    ];
    const property = fc.property(text, fc.constantFrom(mysql, mariadb), (sql, dialect) => {
      readAll(sql);
      const result = dialect.findSlot(sql)?.fill(987_654) ?? sql;
      const originals = [...insertions.map((each) => result.replace(each, '')), result.replace(/987\.?654/, '7')];
      expect(originals).toContain(sql);
    });
    fc.assert(property, settings);
  });

  test('a limit that was written is the one that is read back', () => {
    const property = fc.property(text, fc.constantFrom(mysql, mariadb), (sql, dialect) => {
      const slot = dialect.findSlot(sql);
      fc.pre(slot !== undefined);
      const again = dialect.findSlot(slot.fill(1500));
      expect([again.ownMs, again.fill(250)]).toEqual([1500, slot.fill(250)]);
    });
    fc.assert(property, settings);
  });

  test('the hint follows the first SELECT, whatever the comments before it hold', () => {
    const comment = noise.chain((body) => {
      const line = body.replaceAll('\n', '');
      return fc.constantFrom(`/* ${body.replaceAll('/', '')} */`, `-- ${line}\n`, `#${line}\n`, '(', '\t');
    });
    const property = fc.property(fc.array(comment), noise, (parts, rest) => {
      const lead = parts.join('');
      expect(limited(mysql, `${lead}SELECT 1${rest}`)).toBe(`${lead}SELECT /*+ MAX_EXECUTION_TIME(1500) */ 1${rest}`);
    });
    fc.assert(property, { ...settings, numRuns: 300 });
  });

  test('what a string holds has no effect on the transaction', () => {
    const words = fc.constantFrom('COMMIT', 'BEGIN', 'ROLLBACK', 'END', "XA PREPARE 'a'", ';');
    const value = fc.array(fc.oneof(piece, words), { maxLength: 12 }).map((parts) => parts.join(''));
    const quote = { mysql: mysql2.escape, postgres: pg.escapeLiteral };
    const property = fc.property(fc.constantFrom('mysql', 'postgres'), value, value, (lexicon, first, second) => {
      const sql = `SELECT ${quote[lexicon](first)}, ${quote[lexicon](second)}`;
      const read = (text) => readEffect(text, syntaxOf(lexicon));
      expect([read(sql), read(`${sql}; COMMIT`)]).toEqual([read('SELECT 1'), read('SELECT 1; COMMIT')]);
    });
    fc.assert(property, settings);
  });

  // At this length a linear reader takes milliseconds, and a quadratic one longer than the test may run.
  test('a long repetition of any piece is read in linear time', () => {
    const unit = fc.array(piece, { minLength: 1, maxLength: 3 }).map((parts) => parts.join('') || ' ');
    const property = fc.property(fc.constantFrom(...starts), unit, (start, repeated) => {
      const sql = start + repeated.repeat(Math.ceil(1_000_000 / repeated.length));
      for (const result of readAll(sql).slice(1)) expect((result ?? sql).length - sql.length).toBeLessThan(50);
    });
    const examples = ['', 'SET STATEMENT ', 'SELECT /*+ '].flatMap((start) => marks.map((mark) => [start, mark]));
    fc.assert(property, { ...settings, numRuns: examples.length + 40, examples });
  });

  test.each(['mysql', 'postgres'])('%s: a commit is found after a long repetition, in linear time', (lexicon) => {
    for (const unit of ['a', "'a',", '(', '$1', '$a ', '$a$', '/**/', '/*!*/', '-- \n', ';', 'a;', ';SET a', 'e']) {
      const sql = `SELECT ${unit.repeat(2 * Math.ceil(250_000 / unit.length))}; COMMIT`;
      expect(readEffect(sql, syntaxOf(lexicon)).closes).toBe(true);
    }
    expect(readEffect(`SELECT ${'/* '.repeat(300_000)}; COMMIT`, syntaxOf(lexicon)).closes).toBe(false);
  });
});
