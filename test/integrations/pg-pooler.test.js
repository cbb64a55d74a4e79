import { TimeoutError, withDeadline } from 'hardstop';
import { patchPg } from 'hardstop/pg';
import pg from 'pg';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { describeWithPgBouncer, startPgBouncer, startPostgres } from '../support/servers.js';
import { checkExamples, failureOf, until, withExactly } from '../support/sql-suite.js';

const ENDLESS = 'SELECT pg_sleep(1000)';
const SETTING = "SELECT setting::int AS ms, source FROM pg_settings WHERE name = 'statement_timeout'";
const UNTOUCHED = { ms: 0, source: 'default' };

const rowOf = async (target, ...query) => [await target.query(...query)].flat().at(-1).rows[0];

describeWithPgBouncer('hardstop/pg with pooler: true, behind PgBouncer in transaction mode', () => {
  let server, bouncer, direct, neighbour;
  beforeAll(async () => {
    server = await startPostgres();
    bouncer = await startPgBouncer(server);
    direct = new pg.Client(server.config);
    neighbour = new pg.Client(bouncer.config);
    await Promise.all([direct.connect(), neighbour.connect()]);
    await direct.query('CREATE TABLE notes (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)');
    await direct.query('CREATE PROCEDURE save() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$');
  });
  beforeEach(() => direct.query('DELETE FROM notes'));
  afterAll(async () => {
    await Promise.all([direct?.end(), neighbour?.end()]);
    await bouncer?.stop();
    await server?.stop();
  });

  function openPool(max = 1) {
    const pool = new pg.Pool({ ...bouncer.config, max });
    patchPg(pool, { pooler: true });
    onTestFinished(() => pool.end());
    return pool;
  }
  const saved = async () => (await direct.query('SELECT id FROM notes ORDER BY id')).rows.map(({ id }) => id);

  test('each statement has its own limit, and another client of the same server connection has none', async () => {
    const pool = openPool(4);
    await withExactly(null, async () => {
      const limited = Array.from({ length: 200 }, async (_, index) => {
        expect((await withDeadline(100 + index, () => rowOf(pool, SETTING))).ms).toBe((100 + index) * 1000);
      });
      const watch = async () => {
        for (let round = 0; round < 100; round++) expect(await rowOf(neighbour, SETTING)).toEqual(UNTOUCHED);
      };
      await Promise.all([...limited, watch()]);
    });
    expect(await rowOf(neighbour, SETTING)).toEqual(UNTOUCHED);
  });

  test('a statement that is stopped or fails is rolled back, and the server connection is kept', async () => {
    const pool = openPool();
    const backend = await rowOf(neighbour, 'SELECT pg_backend_pid()');
    const stopped = await failureOf(withExactly(0.05, () => pool.query(`INSERT INTO notes VALUES (1); ${ENDLESS}`)));
    expect([stopped.name, stopped.cause.code]).toEqual(['TimeoutError', '57014']);
    expect((await failureOf(withDeadline(1000, () => pool.query('SELECT 1 / $1', [0])))).code).toBe('22012');
    expect(await rowOf(neighbour, 'SELECT pg_backend_pid()')).toEqual(backend);
    expect([await rowOf(neighbour, SETTING), await saved()]).toEqual([UNTOUCHED, []]);
  });

  test('a write is committed when it is reported, and a failure of that commit is its failure', async () => {
    const pool = openPool();
    const write = () => withDeadline(1000, () => pool.query('INSERT INTO notes VALUES ($1)', [1]));
    expect([(await write()).rowCount, await saved()]).toEqual([1, [1]]);
    expect((await failureOf(write())).code).toBe('23505');
    expect(await saved()).toEqual([1]);
  });

  test('a write whose client ends before the commit is not reported as done', async () => {
    const client = new pg.Client(bouncer.config);
    patchPg(client, { pooler: true });
    await client.connect();
    const query = new pg.Query('INSERT INTO notes VALUES (1) RETURNING id').on('row', () => client.end());
    const outcome = new Promise((resolve) => query.on('end', () => resolve('done')).on('error', resolve));
    withDeadline(1000, () => client.query(query));
    expect([(await outcome).message, await saved()]).toEqual(['Connection terminated', []]);
  });

  test('a paged write that is stopped between two pages is undone', async () => {
    const client = await openPool().connect();
    const text = 'INSERT INTO notes SELECT generate_series(1, 10) RETURNING id';
    const error = await withDeadline(1000, (deadline) => {
      const query = client.query(new pg.Query({ text, rows: 2 })).on('row', () => deadline.reset(0));
      return new Promise((resolve) => query.on('error', resolve).on('end', resolve));
    });
    expect([error.name, await rowOf(client, SETTING), await saved()]).toEqual(['TimeoutError', UNTOUCHED, []]);
    client.release();
  });

  test('the wait for a server connection counts', async () => {
    const pool = openPool(2);
    await Promise.all([pool.query('SELECT 1'), pool.query('SELECT 1')]);
    await neighbour.query('BEGIN');
    await withExactly(null, async (clock) => {
      const late = failureOf(withDeadline(0.05, () => pool.query('INSERT INTO notes VALUES (1)')));
      const patient = withDeadline(1000, () => rowOf(pool, SETTING));
      await until(() => expect(pool.idleCount).toBe(0));
      clock.advance(400);
      expect(await late).toBeInstanceOf(TimeoutError);
      await neighbour.query('COMMIT');
      expect((await patient).ms).toBe(600_000);
    });
    expect([await rowOf(neighbour, SETTING), await saved()]).toEqual([UNTOUCHED, []]);
  });

  test.each([
    'VACUUM notes',
    'CREATE INDEX CONCURRENTLY ON notes (id)',
    'REINDEX TABLE CONCURRENTLY notes',
    'CALL save()',
    'DO $$ BEGIN COMMIT; END $$',
    'DISCARD ALL',
  ])('%j, which cannot run in a transaction, still runs', async (text) => {
    const { command } = await withDeadline(1000, () => openPool().query(text));
    expect([command, await rowOf(neighbour, SETTING)]).toEqual([text.split(' ')[0], UNTOUCHED]);
  });

  test.each([
    [['BEGIN', 'INSERT INTO notes VALUES (1)', 'COMMIT'], [1]],
    [['BEGIN; INSERT INTO notes VALUES (1); COMMIT'], [1]],
    [['BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO notes VALUES (1)', 'ROLLBACK'], []],
    [
      ['BEGIN', 'INSERT INTO notes VALUES (1); COMMIT; INSERT INTO notes VALUES (2)'],
      [1, 2],
    ],
  ])("the caller's own transaction in %j stays the caller's", async (statements, expected) => {
    const client = await openPool().connect();
    for (const text of statements) await withDeadline(1000, () => client.query(text));
    client.release();
    expect([await rowOf(neighbour, SETTING), await saved()]).toEqual([UNTOUCHED, expected]);
  });

  test('the examples in the docs run', () => checkExamples('hardstop/pg', { POSTGRES_URL: bouncer.url }));
});
