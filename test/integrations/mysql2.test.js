import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Deadline, TimeoutError, withDeadline } from 'hardstop';
import { patchMysql2 } from 'hardstop/mysql2';
import mysql from 'mysql2';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { describeWithMariadb, startMariadb } from '../support/servers.js';
import { checkExamples, describeSqlContract, failureOf, fromCallback, withExactly } from '../support/sql-suite.js';

const sql = {
  id: 'SELECT CONNECTION_ID()',
  endless: 'SELECT SLEEP(1000)',
  countEndless: "SELECT COUNT(*) FROM information_schema.processlist WHERE state = 'User sleep'",
  limitMs: 'SELECT ROUND(@@max_statement_time * 1000)',
  setLimit: (ms) => `SET max_statement_time = ${ms / 1000}`,
  countNotes: 'SELECT COUNT(*) FROM notes',
  lockNotesAtOnce: 'SELECT * FROM notes FOR UPDATE NOWAIT',
  lock: "SELECT GET_LOCK('a', 1000)",
  unlock: "SELECT RELEASE_LOCK('a')",
  awaitLock: "SELECT GET_LOCK('a', 1000), RELEASE_LOCK('a')",
  countWaiting: "SELECT COUNT(*) FROM information_schema.processlist WHERE state = 'User lock'",
  cancel: (id) => `KILL QUERY ${id}`,
  kill: (id) => `KILL ${id}`,
};

const texts = {
  begins: [
    'begin',
    '/* go */ Begin Work;',
    '# go\nSTART TRANSACTION READ WRITE, WITH CONSISTENT SNAPSHOT',
    'SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN; SAVEPOINT a',
    '/*!50000 START TRANSACTION */',
    'SET autocommit = 0',
    'SET @before = @@autocommit, @@session.autocommit = OFF',
    "XA START 'begun'",
  ],
  closes: [
    'commit;',
    '/* done */ Commit Work',
    '-- done\nCOMMIT AND CHAIN',
    'COMMIT AND NO CHAIN NO RELEASE',
    'COMMIT RELEASE',
    '/*M!100000 COMMIT */',
    'SET STATEMENT lock_wait_timeout = 5 FOR COMMIT',
    'COMMIT; BEGIN',
    "SELECT '\\'', \"'\" AS `\\`; COMMIT",
    'SELECT 1; ROLLBACK',
  ],
  lookalikes: [
    "SELECT '; COMMIT'",
    "SELECT '\\'; COMMIT; -- '",
    'SELECT 1 AS `; COMMIT`',
    'SELECT 1 /* ; COMMIT */ # ; COMMIT',
    'BEGIN NOT ATOMIC DO 1; END',
    'SET @sent = 1',
    'SET sql_mode = (SELECT SLEEP(1000))',
    'SET STATEMENT lock_wait_timeout = 5 FOR DELETE FROM notes',
  ],
};

const first = (rows) => Object.values(rows[0] ?? {})[0];

test('bad arguments are refused', () => {
  for (const target of [undefined, null, {}, mysql, Promise.resolve(), mysql.createPoolCluster()]) {
    expect(() => patchMysql2(target)).toThrow(/connectionOrPool must be what createConnection/);
  }
  expect(() => patchMysql2({}, { pooler: true })).toThrow(/unknown option 'pooler'/);
  expect(() => patchMysql2({}, { clearOnCommit: 1 })).toThrow(/clearOnCommit must be true or false/);
});

describeWithMariadb('hardstop/mysql2 on MariaDB', () => {
  let server, watcher;
  const admin = async (text) => first((await watcher.query(text))[0]);
  beforeAll(async () => {
    server = await startMariadb();
    watcher = mysql.createConnection(server.config).promise();
    await admin('CREATE TABLE notes (id int)');
  });
  afterAll(async () => {
    await watcher?.end();
    await server?.stop();
  });

  function openConnection(config) {
    const connection = mysql.createConnection({ ...server.config, ...config }).on('error', () => {});
    onTestFinished(() => connection.destroy());
    return connection;
  }

  function openPool(config) {
    const pool = mysql.createPool({ ...server.config, connectionLimit: 1, ...config });
    onTestFinished(() => pool.promise().end());
    return pool;
  }

  const form = (open, call) => async (options) => {
    const target = open();
    return { target, undo: patchMysql2(target, options), run: async (text) => first(await call(target, text)) };
  };
  const promised = (method) => async (target, text) => (await target[method](text))[0];
  const called = (method) => (target, text) => fromCallback((done) => target[method]({ sql: text }, done));
  const streamed = (method) => async (target, text) => {
    const rows = [];
    await once(
      target[method](text)
        .stream()
        .on('data', (row) => rows.push(row)),
      'end',
    );
    return rows.filter((row) => !('affectedRows' in row));
  };
  const forms = {
    'connection.execute': form(() => openConnection().promise(), promised('execute')),
    'connection.query': form(() => openConnection().promise(), promised('query')),
    'connection.query, callback': form(openConnection, called('query')),
    'connection.execute, callback': form(openConnection, called('execute')),
    'connection.query, stream': form(openConnection, streamed('query')),
    'connection.execute, stream': form(openConnection, streamed('execute')),
    'connection.execute, pipelining': form(() => openConnection({ pipelining: 8 }).promise(), promised('execute')),
    'connection.query, pipelining': form(() => openConnection({ pipelining: 8 }).promise(), promised('query')),
    'connection.prepare': form(
      () => openConnection().promise(),
      async (connection, text) => (await (await connection.prepare(text)).execute())[0],
    ),
    'pool.query': form(() => openPool().promise(), promised('query')),
    'pool.execute, callback': form(openPool, called('execute')),
    'pool.query, stream': form(openPool, streamed('query')),
  };
  const isStopped = (error) => error.errno === 1969;
  const open = form(() => openConnection({ multipleStatements: true }).promise(), promised('query'));
  const transactions = { open, texts };
  describeSqlContract({ name: 'mysql2', sql, patch: patchMysql2, admin, isStopped, forms, transactions });

  function patched(config, options) {
    const connection = openConnection(config).promise();
    patchMysql2(connection, options);
    return { connection, run: async (...args) => first((await connection.query(...args))[0]) };
  }

  test('a statement is prepared once, whatever time is left', async () => {
    const { connection } = patched();
    for (let value = 1; value <= 20; value++) {
      const [rows] = await withDeadline(1000 + value, () => connection.execute('SELECT ? + 0', [value]));
      expect(first(rows)).toBe(value);
    }
    expect((await connection.query("SHOW SESSION STATUS LIKE 'Com_stmt_prepare'"))[0][0].Value).toBe('1');
  });

  test('a block of code and a stored procedure are stopped', async () => {
    const { run } = patched();
    await withDeadline(1000, () => run(`CREATE PROCEDURE endless() BEGIN ${sql.endless}; END`));
    for (const text of [`BEGIN NOT ATOMIC ${sql.endless}; END`, 'CALL endless()']) {
      expect((await failureOf(withExactly(0.05, () => run(text)))).cause).toSatisfy(isStopped);
    }
  });

  test('a procedure that is stopped leaves no transaction of its own open, and keeps that of its caller', async () => {
    const { run } = patched();
    const body = `INSERT INTO notes VALUES (1); ${sql.endless};`;
    await admin('DELETE FROM notes');
    await run(`CREATE PROCEDURE own() BEGIN START TRANSACTION; ${body} COMMIT; END`);
    await run(`CREATE PROCEDURE part() BEGIN ${body} END`);
    // The server overlooks a limit that ends between two statements of a procedure, so this one ends well inside SLEEP.
    const stop = async (text) => expect((await failureOf(withExactly(1, () => run(text)))).cause).toSatisfy(isStopped);
    await stop('CALL own()');
    expect([await run('SELECT @@in_transaction'), await run(sql.countNotes)]).toEqual([0, 0]);
    await run('BEGIN');
    await stop('CALL part()');
    expect([await run('SELECT @@in_transaction'), await run(sql.countNotes)]).toEqual([1, 1]);
  });

  test('a procedure of many short statements is reported as the server ended it: stopped, or whole', async () => {
    const { run } = patched();
    await run('CREATE PROCEDURE many() FOR i IN 1..2000 DO INSERT INTO notes VALUES (i); END FOR');
    for (let round = 0; round < 3; round++) {
      await admin('DELETE FROM notes');
      const error = await withExactly(0.002, () => run('CALL many()')).then(
        () => undefined,
        (failure) => failure,
      );
      if (error) expect([error.name, error.cause.errno]).toEqual(['TimeoutError', 1969]);
      else expect(await admin(sql.countNotes)).toBe(2000);
      expect(await run(sql.limitMs)).toBe(0);
    }
  });

  test('a text that has committed is no failure, though a function in it hid its stop', async () => {
    const { run } = patched({ multipleStatements: true });
    await admin('DELETE FROM notes');
    for (const text of ['BEGIN', 'INSERT INTO notes VALUES (1)']) await run(text);
    await withExactly(0.3, () => run('DO BENCHMARK(1e12, MD5(1)); COMMIT'));
    expect(await admin(sql.countNotes)).toBe(1);
  });

  test.each(["XA PREPARE 'a', 'b', 7", "xa commit 'a' one phase"])(
    'a late %j is rolled back, and its caller may still roll back',
    async (text) => {
      const { run } = patched();
      const xid = /'.*['\d]/.exec(text)[0];
      await admin('DELETE FROM notes');
      await withDeadline(0, () => run(`XA START ${xid}`));
      await run('INSERT INTO notes VALUES (1)');
      await withDeadline(0, () => run(`XA END ${xid}`));
      expect(await failureOf(withDeadline(0, () => run(text)))).toBeInstanceOf(TimeoutError);
      expect(await admin(sql.lockNotesAtOnce)).toBeUndefined();
      await run(`XA ROLLBACK ${xid}`);
      expect([await run('SELECT @@in_transaction'), await run(sql.countNotes)]).toEqual([0, 0]);
      expect((await failureOf(run(`XA ROLLBACK ${xid}`))).sqlState).toBe('XAE04');
    },
  );

  test.each([
    [["XA START 'a'"], ["XA END 'a'", "XA PREPARE 'a'"], "XA COMMIT 'a'"],
    [['SET autocommit = 0'], [], 'SET autocommit = 1'],
    [['LOCK TABLES notes WRITE'], [], 'UNLOCK TABLES'],
  ])('what %j and %j began, a late %j finishes', async (before, after, last) => {
    const { run } = patched();
    await admin('DELETE FROM notes');
    for (const text of [...before, 'INSERT INTO notes VALUES (1)', ...after]) await run(text);
    await withDeadline(0, () => run(last));
    expect([await run('SELECT @@in_transaction'), await run('SELECT @@autocommit')]).toEqual([0, 1]);
    expect(await admin(sql.countNotes)).toBe(1);
  });

  test('a value that holds a COMMIT stays a value where backslashes do not escape', async () => {
    const { run } = patched({ multipleStatements: true });
    for (const text of ["SET sql_mode = 'NO_BACKSLASH_ESCAPES'", 'BEGIN']) await run(text);
    const late = withDeadline(0, () => run('SELECT ?, ?', ['\\', '; COMMIT; ']));
    expect(await failureOf(late)).toBeInstanceOf(TimeoutError);
    expect(await run('SELECT @@in_transaction')).toBe(1);
  });

  test('a write is stopped and undone', async () => {
    const { run } = patched();
    await admin('DELETE FROM notes');
    const error = await failureOf(withExactly(0.05, () => run('INSERT INTO notes VALUES (?), (SLEEP(1000))', [1])));
    expect([error.cause.errno, await admin(sql.countNotes)]).toEqual([1969, 0]);
  });

  test.each(['connection.query', 'connection.execute, stream'])(
    '%s: an unfinished result is no success',
    async (name) => {
      const { run } = await forms[name]();
      for (const text of ['SELECT BENCHMARK(1e12, MD5(1))', 'DO SLEEP(1000)']) {
        expect(await failureOf(withExactly(0.05, () => run(text)))).toBeInstanceOf(TimeoutError);
      }
    },
  );

  test("a statement's own settings are kept", async () => {
    const { run } = patched();
    await withExactly(100, async () => {
      const own = (settings, text) => run(`set statement ${settings} for ${text}`);
      expect(await failureOf(own('max_statement_time = 0.05', sql.endless))).toSatisfy(isStopped);
      expect(await own('max_statement_time = 500', sql.limitMs)).toBe(100_000);
      expect(await own('max_statement_time = 0', sql.limitMs)).toBe(100_000);
      expect(await own("sql_mode = 'ANSI'", sql.limitMs)).toBe(100_000);
      expect(await own("sql_mode = 'ANSI_QUOTES'", 'SELECT @@sql_mode')).toBe('ANSI_QUOTES');
    });
  });

  test('each of several statements is limited', async () => {
    const { run } = patched({ multipleStatements: true });
    const error = await failureOf(withExactly(0.3, () => run(`BEGIN; ${sql.endless}`)));
    expect([error.cause.errno, await run(sql.limitMs)]).toEqual([1969, 0]);
  });

  test('statements about the one before, or the one after, keep their meaning', async () => {
    const { run } = patched();
    await withDeadline(1000, async () => {
      await run('INSERT INTO notes VALUES (1), (2)');
      expect(await run('SELECT ROW_COUNT()')).toBe(2);
      await run('SET TRANSACTION READ ONLY');
      await run('BEGIN');
      expect((await failureOf(run('DELETE FROM notes'))).errno).toBe(1792);
    });
  });

  test('a queued query is escaped for the mode in force at its turn', async () => {
    const { run } = patched();
    const text = "a\\'b";
    const block = () => Promise.all([run("SET sql_mode = 'NO_BACKSLASH_ESCAPES'"), run('SELECT ?', [text])]);
    expect((await withDeadline(1000, block))[1]).toBe(text);
  });

  test("the session's limit is read whatever the connection does to rows, and again after a reset", async () => {
    const connection = openConnection({ nestTables: true, typeCast: () => 'cast' }).promise();
    patchMysql2(connection);
    const limit = async () => {
      const query = { sql: sql.limitMs, nestTables: false, typeCast: (_, next) => next() };
      return first((await withExactly(100, () => connection.query(query)))[0]);
    };
    await connection.query(sql.setLimit(50_000));
    expect(await limit()).toBe(50_000);
    await connection.changeUser({});
    expect(await limit()).toBe(100_000);
  });

  test('beginTransaction, commit and rollback are statements', async () => {
    const { connection, run } = patched({}, { clearOnCommit: true });
    await withDeadline(0, () => connection.beginTransaction());
    expect(await run('SELECT @@in_transaction')).toBe(1);
    expect(await failureOf(withDeadline(0, () => connection.commit()))).toBeInstanceOf(TimeoutError);
    expect(await run('SELECT @@in_transaction')).toBe(0);
    await withDeadline(0, () => connection.rollback());
    await withDeadline(1000, async () => {
      await connection.query("XA START 'a'");
      await failureOf(connection.commit());
      expect(Deadline.current).toBeDefined();
      for (const text of ["XA END 'a'", "XA ROLLBACK 'a'"]) await withDeadline(0, () => connection.query(text));
      await connection.commit();
      expect(Deadline.current).toBeUndefined();
    });
  });

  test("callbacks and events run under their caller's deadline, not that of the socket", async () => {
    const connection = withDeadline(0, () => openConnection());
    patchMysql2(connection);
    const starts = [
      (note) => connection.query('SELECT 1', note),
      (note) => connection.execute('SELECT 1', note),
      (note) => connection.execute('nonsense', note),
      (note) => connection.prepare('SELECT 1', note),
      (note) => connection.ping(note),
      (note) => connection.query('SELECT 1').on('result', note),
    ];
    const ask = () => Promise.all(starts.map((start) => new Promise((done) => start(() => done(Deadline.current)))));
    for (const seen of await ask()) expect(seen).toBeUndefined();
    await withDeadline(1000, async (deadline) => {
      for (const seen of await ask()) expect(seen).toBe(deadline);
    });
  });

  test("a connection that was waited for comes with its own request's deadline", async () => {
    const pool = openPool();
    const held = await withDeadline(7, () => pool.promise().getConnection());
    patchMysql2(pool);
    const use = async (connection) =>
      first((await connection.query(sql.limitMs).finally(() => connection.release()))[0]);
    const byCallback = () => new Promise((done) => pool.getConnection((_, each) => done(use(each.promise()))));
    await withExactly(null, async (clock) => {
      expect(await failureOf(withDeadline(0, () => held.query('SELECT 1')))).toBeInstanceOf(TimeoutError);
      const limits = [
        withDeadline(1000, () => pool.promise().getConnection().then(use)),
        withDeadline(2000, byCallback),
        byCallback(),
      ];
      await clock.advance(300);
      withDeadline(0, () => held.release());
      expect(await Promise.all(limits)).toEqual([700_000, 1_700_000, 0]);
    });
  });

  test("a late request does not stop a new connection's set-up", async () => {
    const pool = openPool().on('connection', (connection) => connection.query('SET @ready = 1'));
    patchMysql2(pool);
    (await withDeadline(0, () => pool.promise().getConnection())).release();
    expect(first((await pool.promise().query('SELECT @ready'))[0])).toBe(1);
  });

  test('the examples in the docs run', () => checkExamples('hardstop/mysql2', { MYSQL_URL: server.url }));
});

// MySQL itself is not packaged for Debian, so these check the text that it would be sent.
describe('hardstop/mysql2 on a stand-in for MySQL', () => {
  async function connect({ sessionLimit = 0 } = {}) {
    const folder = mkdtempSync(join(tmpdir(), 'hardstop-mysql-'));
    const socketPath = join(folder, 'socket');
    const received = [];
    const column = { catalog: 'def', schema: '', table: '', orgTable: '', name: 'v', orgName: '' };
    const columns = [{ ...column, characterSet: 33, columnLength: 20, columnType: 253, flags: 0, decimals: 0 }];
    const answer = (peer, text) => {
      if (text === 'SELECT @@max_execution_time') return peer.writeTextResult([{ v: String(sessionLimit) }], columns);
      received.push(text);
      if (!text.includes('slow')) return peer.writeOk();
      peer.writeError({ code: 3024, message: 'maximum statement execution time exceeded' });
    };
    const server = mysql.createServer((peer) => {
      const identity = { protocolVersion: 10, serverVersion: '8.4.0', connectionId: 1, characterSet: 33 };
      const authCallback = (_, done) => {
        done(null);
        peer.sequenceId = 0;
      };
      peer.serverHandshake({ ...identity, statusFlags: 2, capabilityFlags: 0xf7df, authCallback });
      peer.on('error', () => {});
      const reply = (text) => {
        answer(peer, text);
        peer.sequenceId = 0;
      };
      const limitOf = (text) => Number(/MAX_EXECUTION_TIME\((\d+)\)/.exec(text)?.[1]);
      peer.on('query', (text) => (text.includes('slow') ? setTimeout(reply, limitOf(text) + 1, text) : reply(text)));
    });
    server.listen(socketPath);
    await once(server._server, 'listening');
    const connection = mysql.createConnection({ socketPath }).promise();
    patchMysql2(connection);
    onTestFinished(() => {
      connection.destroy();
      server.close();
      rmSync(folder, { recursive: true, force: true });
    });
    return { connection, received };
  }

  test('a SELECT gets the hint, rounded up, and other statements do not', async () => {
    const { connection, received } = await connect();
    await withExactly(1.2341, () => connection.query('select ?', ['SELECT']));
    await withExactly(0.0001, () => connection.query('SELECT /*+ BKA(t) */ 1'));
    await withExactly(5, () => connection.query('INSERT INTO t SELECT 1'));
    await connection.query('SELECT 2');
    expect(received).toEqual([
      "select /*+ MAX_EXECUTION_TIME(1235) */ 'SELECT'",
      'SELECT /*+ MAX_EXECUTION_TIME(1)  BKA(t) */ 1',
      'INSERT INTO t SELECT 1',
      'SELECT 2',
    ]);
  });

  test("the session's smaller limit is not overridden", async () => {
    const { connection, received } = await connect({ sessionLimit: 2000 });
    for (const seconds of [3, 1]) await withExactly(seconds, () => connection.query('SELECT 1'));
    expect(received).toEqual(['SELECT 1', 'SELECT /*+ MAX_EXECUTION_TIME(1000) */ 1']);
  });

  test("error 3024 is a TimeoutError, unless the limit was the statement's own", async () => {
    const { connection } = await connect();
    const ours = await failureOf(withExactly(0.05, () => connection.query('SELECT slow()')));
    expect(ours).toBeInstanceOf(TimeoutError);
    expect(ours.cause.errno).toBe(3024);
    const theirs = withExactly(0.05, () => connection.query('SELECT /*+ MAX_EXECUTION_TIME(50) */ slow()'));
    expect((await failureOf(theirs)).errno).toBe(3024);
  });
});
