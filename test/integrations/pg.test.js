import { once } from 'node:events';
import { Deadline, TimeoutError, withDeadline } from 'hardstop';
import { patchPg } from 'hardstop/pg';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { describeWithPostgres, startPostgres } from '../support/servers.js';
import {
  checkExamples,
  describeSqlContract,
  failureOf,
  fromCallback,
  until,
  withExactly,
} from '../support/sql-suite.js';

const sql = {
  id: 'SELECT pg_backend_pid()',
  endless: 'SELECT pg_sleep(1000)',
  countEndless: "SELECT count(*)::int FROM pg_stat_activity WHERE state = 'active' AND query = 'SELECT pg_sleep(1000)'",
  limitMs: "SELECT setting::int FROM pg_settings WHERE name = 'statement_timeout'",
  setLimit: (ms) => `SET statement_timeout = ${ms}`,
  countNotes: 'SELECT count(*)::int FROM notes',
  lockNotesAtOnce: 'DO $$ BEGIN LOCK TABLE notes NOWAIT; END $$',
  lock: 'SELECT pg_advisory_lock(1)',
  unlock: 'SELECT pg_advisory_unlock(1)',
  awaitLock: 'SELECT pg_advisory_xact_lock(1)',
  countWaiting: 'SELECT count(*)::int FROM pg_locks WHERE NOT granted',
  cancel: (id) => `SELECT pg_cancel_backend(${id})`,
  kill: (id) => `SELECT pg_terminate_backend(${id})`,
};

const texts = {
  begins: [
    'begin',
    '/* a /* b */ */ Begin Work;',
    '-- go\nSTART TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ WRITE',
    ';BEGIN TRANSACTION; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SAVEPOINT a',
    "SET search_path TO 'a;b', public; START TRANSACTION;",
  ],
  closes: [
    'commit;',
    '/* done */ Commit Work',
    '-- done\nEND',
    'END TRANSACTION AND NO CHAIN',
    'COMMIT AND CHAIN',
    "PREPARE TRANSACTION 'a'",
    'COMMIT; BEGIN',
    "SELECT '\\', $a$ $$ $a$, E'\\''; COMMIT",
    'SELECT 1; ROLLBACK',
  ],
  lookalikes: [
    "SELECT '; COMMIT'",
    "SELECT E'\\'; COMMIT; --'",
    'SELECT 1 AS "; COMMIT"',
    'SELECT 1 /* ; COMMIT */ -- ; END',
    'DO $body$ BEGIN NULL; END $body$',
    'PREPARE transaction AS SELECT 1',
    'CREATE FUNCTION one() RETURNS int BEGIN ATOMIC SELECT 1; END',
    'SET CONSTRAINTS ALL IMMEDIATE',
  ],
};

const first = (result) => Object.values([result].flat().at(-1).rows[0] ?? {})[0];

test('bad arguments are refused', () => {
  for (const target of [undefined, null, {}, pg, 'postgres://']) {
    expect(() => patchPg(target)).toThrow(/clientOrPool must be a pg.Client or a pg.Pool/);
  }
  expect(() => patchPg(new pg.Client(), { clearOnCommit: 1 })).toThrow(/clearOnCommit must be true or false/);
  expect(() => patchPg(new pg.Client(), { pooler: 'yes' })).toThrow(/pooler must be true or false/);
  expect(() => patchPg(new pg.Client(), { clear: true })).toThrow(/unknown option 'clear'/);
});

describeWithPostgres('hardstop/pg', () => {
  let server, watcher;
  beforeAll(async () => {
    server = await startPostgres();
    watcher = new pg.Client(server.config);
    await watcher.connect();
    await watcher.query('CREATE TABLE notes (id int)');
  });
  afterAll(async () => {
    await watcher?.end();
    await server?.stop();
  });

  async function openClient(options, config) {
    const target = new pg.Client({ ...server.config, ...config }).on('error', () => {});
    const undo = patchPg(target, options);
    await target.connect();
    onTestFinished(() => target.end());
    return { target, undo, run: (text) => target.query(text).then(first) };
  }

  function openPool(options, config) {
    const target = new pg.Pool({ ...server.config, max: 1, ...config });
    onTestFinished(() => target.end());
    return { target, undo: patchPg(target, options) };
  }

  const form = (open, call, config) => async (options) => {
    const opened = await open(options, config);
    return { ...opened, run: async (text) => first(await call(opened.target, text)) };
  };
  const names = new Map();
  const nameOf = (text) => names.get(text) ?? names.set(text, `s${names.size}`).get(text);

  describeSqlContract({
    name: 'pg',
    sql,
    patch: patchPg,
    admin: (text) => watcher.query(text).then(first),
    isStopped: (error) => error.code === '57014',
    transactions: { open: openClient, texts },
    forms: {
      client: openClient,
      'client, pooler': (options) => openClient({ ...options, pooler: true }),
      'client, pooler, pipeline': (options) => openClient({ ...options, pooler: true }, { pipeline: true }),
      'client, callback': form(openClient, (client, text) => fromCallback((done) => client.query(text, [], done))),
      'client, prepared': form(openClient, (client, text) => client.query({ text, name: nameOf(text) })),
      'client, pipeline': form(openClient, (client, text) => client.query(text), { pipeline: true }),
      'client, submittable': form(openClient, async (client, text) => {
        return (await once(client.query(new pg.Query(text)), 'end'))[0];
      }),
      'pool.connect, callback': form(openPool, (pool, text) =>
        // The client goes back at once, so that statements wait on it rather than for it.
        fromCallback((done) =>
          pool.connect((error, client, release) => {
            if (error) return done(error);
            release();
            client.query(text, done);
          }),
        ),
      ),
    },
  });

  describe('pools', () => {
    const calls = {
      promise: (pool, text) => pool.query(text).then(first),
      callback: (pool, text) => fromCallback((done) => pool.query(text, done)).then(first),
      object: (pool, text) => pool.query({ text, name: nameOf(text) }).then(first),
    };

    test.each(Object.keys(calls))('pool.query (%s) waits, is stopped, and keeps its connection', async (call) => {
      const { target: pool } = openPool();
      const run = (text) => calls[call](pool, text);
      const id = await run(sql.id);
      const held = await pool.connect();
      await withExactly(null, async (clock) => {
        const late = failureOf(withDeadline(0.05, () => run(sql.endless)));
        const limits = [1000, null, 2000].map((limit) => withDeadline(limit, () => run(sql.limitMs)));
        await clock.advance(300);
        expect(await late).toBeInstanceOf(TimeoutError);
        withDeadline(0, () => held.release());
        expect(await Promise.all(limits)).toEqual([700_000, 0, 1_700_000]);
      });
      expect((await failureOf(withExactly(0.05, () => run(sql.endless)))).cause.code).toBe('57014');
      expect(await failureOf(withDeadline(0, () => run('SELECT 1')))).toBeInstanceOf(TimeoutError);
      await withDeadline(0, () => run('ROLLBACK'));
      expect([await run(sql.id), await run(sql.limitMs), pool.idleCount]).toEqual([id, 0, 1]);
    });

    test('pool.query passes on no transaction that an expiry has cut short', async () => {
      const { target: pool } = openPool();
      const error = await failureOf(withExactly(0.3, () => pool.query(`BEGIN; ${sql.endless}`)));
      expect(error).toBeInstanceOf(TimeoutError);
      expect(first(await pool.query(sql.limitMs))).toBe(0);
    });

    test("a client that was waited for comes with its own request's deadline", async () => {
      const { target: pool } = openPool();
      const held = await withDeadline(7, () => pool.connect());
      const use = (client) => client.query(sql.limitMs).then(first).finally(client.release);
      await withExactly(null, async (clock) => {
        const limits = [
          withDeadline(1000, () => pool.connect().then(use)),
          withDeadline(2000, () => new Promise((resolve) => pool.connect((_, client) => resolve(use(client))))),
          new Promise((resolve) => pool.connect((_, client) => resolve(use(client)))),
        ];
        await clock.advance(300);
        withDeadline(0, () => held.release());
        expect(await Promise.all(limits)).toEqual([700_000, 1_700_000, 0]);
      });
    });

    test("a late request does not stop a new client's set-up", async () => {
      const { target: pool } = openPool();
      const setUps = [];
      pool.on('connect', (client) => setUps.push(client.query(sql.limitMs).then(first)));
      const held = await withDeadline(0, () => pool.connect());
      await setUps[0];
      const next = pool.query('SELECT 1');
      withDeadline(0, () => held.release(true));
      await next;
      expect(await Promise.all(setUps)).toEqual([0, 0]);
    });

    test("a late request's deadline does not reach the listeners of the pool", async () => {
      const { target: pool } = openPool();
      const client = await pool.connect();
      const heard = new Promise((resolve) => pool.once('release', () => resolve(client.query('SELECT 1'))));
      withDeadline(0, () => client.release());
      expect(first(await heard)).toBe(1);
    });

    test('clients that are already out are patched, and unpatched', async () => {
      const { target: pool, undo } = openPool();
      undo();
      const client = await pool.connect();
      const again = patchPg(pool);
      expect(first(await withExactly(100, () => client.query(sql.limitMs)))).toBe(100_000);
      again();
      expect(first(await withDeadline(0, () => client.query(sql.limitMs)))).toBe(0);
      expect([Object.hasOwn(pool, 'query'), Object.hasOwn(client, '_pulseQueryQueue')]).toEqual([false, false]);
      client.release();
    });
  });

  describe('transactions', () => {
    test('the isolation level can still be set', async () => {
      const { run } = await openClient();
      await withDeadline(1000, async () => {
        await run('BEGIN');
        await run('LOCK TABLE notes; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
        expect(await run('SHOW transaction_isolation')).toBe('serializable');
      });
    });

    test('a statement that cannot run in a transaction still runs', async () => {
      const { target } = await openClient();
      expect((await withDeadline(1000, () => target.query('VACUUM notes'))).command).toBe('VACUUM');
    });

    test("an aborted one gives the server's error, and its COMMIT clears nothing", async () => {
      const { run } = await openClient({ clearOnCommit: true });
      await withExactly(1000, async (_, deadline) => {
        await run('BEGIN');
        await failureOf(withDeadline(0.05, () => run(sql.endless)));
        expect((await failureOf(run('SELECT 1'))).code).toBe('25P02');
        await run('COMMIT');
        expect(deadline.remaining).toBe(1000);
      });
      expect(await run(sql.limitMs)).toBe(0);
    });

    test('the second phase of a commit is never refused', async () => {
      const { run } = await openClient();
      for (const text of ['DELETE FROM notes', 'BEGIN', 'INSERT INTO notes VALUES (1)', "PREPARE TRANSACTION 'b'"]) {
        await run(text);
      }
      await withDeadline(0, () => run("COMMIT PREPARED 'b'"));
      expect(await run(sql.countNotes)).toBe(1);
    });

    // The first column runs under a deadline, the second after it. An unpatched client is the judge.
    test.each([
      [['BEGIN; SELECT 1'], ['SELECT 1', 'ROLLBACK']],
      [['BEGIN; SELECT 1'], ['COMMIT']],
      [['BEGIN; SELECT 1/0'], ['ROLLBACK']],
      [['SELECT 1; COMMIT; BEGIN; SELECT 1/0'], ['ROLLBACK']],
      [
        ['BEGIN', 'SAVEPOINT a; SELECT 1'],
        ['ROLLBACK TO a', 'ROLLBACK TO a', 'COMMIT'],
      ],
      [
        ['BEGIN', 'SAVEPOINT a; SELECT 1/0'],
        ['ROLLBACK TO a', 'COMMIT'],
      ],
      [
        ['BEGIN; SAVEPOINT a', 'SELECT 1/0'],
        ['ROLLBACK TO a', 'COMMIT AND CHAIN', 'ROLLBACK'],
      ],
      [['BEGIN', 'SELECT 1; COMMIT; BEGIN'], ['COMMIT']],
      [['BEGIN', 'SET LOCAL statement_timeout = 77000', 'SELECT 1'], ['COMMIT']],
      [['BEGIN', 'SET statement_timeout = 77000', 'SELECT 1'], ['COMMIT']],
      [['BEGIN', 'SET statement_timeout = 77000', 'SELECT 1'], ['ROLLBACK']],
      [['BEGIN', "SELECT set_config('statement_timeout', '77s', false)"], ['COMMIT']],
      [["SELECT set_config('statement_timeout', '77s', false)"], ['SELECT 1']],
      [['BEGIN; SET statement_timeout = 77000'], ['COMMIT']],
      [['RESET ALL; SELECT 1'], ['SELECT 1']],
      [['DISCARD ALL'], ['SELECT 1']],
    ])('%j then %j leave the setting as without the patch', async (limited, after) => {
      const history = async (patched, options) => {
        const { run, undo } = await openClient(options);
        if (!patched) undo();
        const seen = [await run(sql.setLimit(7_200_000))];
        for (const [index, text] of [...limited, ...after].entries()) {
          const outcome = withDeadline(index < limited.length ? 1000 : null, () => run(text));
          seen.push(await outcome.catch(({ code }) => code), await run(sql.limitMs).catch(({ code }) => code));
        }
        return seen;
      };
      const unpatched = await history(false);
      expect(await history(true)).toEqual(unpatched);
      expect(await history(true, { pooler: true })).toEqual(unpatched);
    });
  });

  describe("a change to the server's limit", () => {
    const reload = async (change) => {
      await watcher.query(`ALTER SYSTEM ${change}`);
      await watcher.query('SELECT pg_reload_conf()');
    };
    const setOwn = "CREATE FUNCTION pg_temp.own() RETURNS void LANGUAGE sql AS 'SET statement_timeout = 77000'";

    // Every statement runs under a deadline.
    test.each([
      [['SELECT 1'], 555_000],
      [['SELECT 1/0'], 555_000],
      [['BEGIN', 'SELECT 1', 'COMMIT'], 555_000],
      [['BEGIN; SELECT 1', 'SELECT 1', 'COMMIT'], 555_000],
      [['BEGIN; SELECT 1', 'RESET statement_timeout', 'COMMIT'], 555_000],
      [[sql.setLimit(77_000), 'SELECT 1', 'RESET ALL', 'SELECT 1'], 555_000],
      [[sql.setLimit(7_000_000), 'RESET ALL; SELECT 1'], 555_000],
      [['BEGIN', sql.setLimit(77_000), 'SELECT 1', 'ROLLBACK', 'SELECT 1'], 555_000],
      [['SELECT 1', sql.setLimit(77_000), 'SELECT 1'], 77_000],
      [['SELECT 1', sql.setLimit(0), 'SELECT 1'], 0],
      [["SELECT set_config('statement_timeout', '0', false)", 'SELECT 1'], 0],
      [[setOwn, 'SELECT 1', 'SELECT pg_temp.own()', 'SELECT 1'], 77_000],
    ])('after %j, the session has %i ms', async (statements, expected) => {
      const { run } = await openClient();
      for (const text of statements) await withDeadline(1000, () => run(text)).catch(() => {});
      const hasReloaded = (since) => async () => expect(await run('SELECT pg_conf_load_time()::text')).not.toBe(since);
      const since = await run('SELECT pg_conf_load_time()::text');
      onTestFinished(async () => {
        await reload('RESET statement_timeout');
        await until(async () => expect(first(await watcher.query(sql.limitMs))).toBe(0));
      });
      await reload('SET statement_timeout = 555000');
      await until(hasReloaded(since));
      await until(async () => expect(first(await watcher.query(sql.limitMs))).toBe(555_000));
      expect(await run(sql.limitMs)).toBe(expected);
      expect(await withExactly(1000, () => run(sql.limitMs))).toBe(expected || 1_000_000);
    });
  });

  describe('clients', () => {
    test("callbacks and events run under their caller's deadline, not that of the socket", async () => {
      const { target } = await withDeadline(0, () => openClient());
      const ask = () => [
        new Promise((resolve) => target.query('SELECT 1', () => resolve(Deadline.current))),
        new Promise((resolve) => target.query('SELECT 1/0', () => resolve(Deadline.current))),
        new Promise((resolve) => target.query(new pg.Query('SELECT 1')).on('row', () => resolve(Deadline.current))),
      ];
      for (const seen of await Promise.all(ask())) expect(seen).toBeUndefined();
      await withDeadline(1000, async (deadline) => {
        for (const seen of await Promise.all(ask())) expect(seen).toBe(deadline);
      });
    });

    test('a listener for notifications can query after the request that opened the client is over', async () => {
      const { target, run } = await withDeadline(0, () => openClient());
      await run('LISTEN news');
      const heard = new Promise((resolve) => target.once('notification', () => resolve(run('SELECT 1'))));
      await watcher.query('NOTIFY news');
      expect(await heard).toBe(1);
    });

    test('a statement is prepared once, whatever time is left, and runs by name alone', async () => {
      const { target, run } = await openClient();
      for (let value = 1; value <= 20; value++) {
        const query = { name: 'echo', values: [value], ...(value === 1 && { text: 'SELECT $1::int' }) };
        expect(first(await withDeadline(1000 + value, () => target.query(query)))).toBe(value);
      }
      expect(await run('SELECT count(*)::int FROM pg_prepared_statements')).toBe(1);
    });

    test('a statement issued before the client has connected is limited', async () => {
      const client = new pg.Client(server.config);
      patchPg(client);
      const [result] = await withExactly(100, () => Promise.all([client.query(sql.limitMs), client.connect()]));
      await client.end();
      expect(first(result)).toBe(100_000);
    });

    test('a paged query is stopped within a page, or between two', async () => {
      const { target, run } = await openClient();
      const stopped = await failureOf(withExactly(0.05, () => target.query({ text: sql.endless, rows: 1 })));
      expect(stopped.cause.code).toBe('57014');
      await withExactly(1000, async (clock) => {
        const seen = [];
        const query = target.query(new pg.Query({ text: 'SELECT generate_series(1, 100)', rows: 2 }));
        query.on('row', () => seen.push('row') === 1 && clock.advance(1000)).on('end', () => seen.push('end'));
        expect((await once(query, 'error'))[0]).toBeInstanceOf(TimeoutError);
        await run('ROLLBACK');
        expect(seen).toEqual(['row', 'row']);
      });
      expect(await run(sql.limitMs)).toBe(0);
    });

    test('a cursor that is closed before its turn is not sent', async () => {
      const { target, run } = await openClient();
      const cursor = Object.assign(new pg.Query(sql.endless), { close: () => 'closed' });
      expect(withDeadline(1000, () => target.query(cursor).close())).toBe('closed');
      expect(await run(sql.limitMs)).toBe(0);
    });

    test("the driver's own refusals and timeouts leave no limit behind", async () => {
      const { target, run } = await openClient();
      await withDeadline(1000, async () => {
        expect((await failureOf(target.query('SELECT $1', 'x'))).message).toMatch(/must be an array/);
      });
      expect(await run(sql.limitMs)).toBe(0);
      const { target: hasty } = await openClient(undefined, { query_timeout: 1 });
      const error = await failureOf(withDeadline(1000, () => hasty.query('SELECT pg_sleep(5)')));
      expect(error.message).toBe('Query read timeout');
      expect(first(await hasty.query({ text: sql.limitMs, query_timeout: 100_000 }))).toBe(0);
    });
  });

  test('the examples in the docs run', () => checkExamples('hardstop/pg', { POSTGRES_URL: server.url }));
});
