// Five query builders and ORMs on two databases, each patched as docs/databases.md says, behind one small interface.
import { sql as drizzleSql } from 'drizzle-orm';
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzleOnPostgres } from 'drizzle-orm/node-postgres';
import { patchMysql2 } from 'hardstop/mysql2';
import { patchPg } from 'hardstop/pg';
import createKnex from 'knex';
import { Kysely, sql as kyselySql, MysqlDialect, PostgresDialect } from 'kysely';
import mysql from 'mysql2';
import pg from 'pg';
import { Sequelize } from 'sequelize';
import { DataSource } from 'typeorm';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { describeWithMariadb, describeWithPostgres, startMariadb, startPostgres } from './servers.js';

const postgres = {
  describe: describeWithPostgres,
  start: startPostgres,
  patch: patchPg,
  dialect: 'postgres',
  endless: 'SELECT pg_sleep(1000)',
  setUp: "SET TIME ZONE 'UTC'",
  createPool: (config, max) => new pg.Pool({ ...config, max }),
  rowsOf: async (target, text) => (await target.query(text)).rows,
  endPool: (pool) => pool.end(),
  isInTransaction: (client) => !client._ending && client.getTransactionStatus() !== 'I',
};

const mariadb = {
  describe: describeWithMariadb,
  start: startMariadb,
  patch: patchMysql2,
  dialect: 'mysql',
  endless: 'SELECT SLEEP(1000)',
  setUp: "SET time_zone = '+00:00'",
  createPool: (config, connectionLimit) => mysql.createPool({ ...config, connectionLimit }),
  rowsOf: async (target, text) => (await target.promise().query(text))[0],
  endPool: (pool) => pool.promise().end(),
  isInTransaction: async (connection) =>
    !connection._closing && (await mariadb.rowsOf(connection, 'SELECT @@in_transaction AS open'))[0].open === 1,
};

/**
 * Each gives `run(sql)`, `close()` and `transaction(work, isolated?)`. `work` gets `run(sql)` and `nested(work)`. The
 * `isolated` form names an isolation level, which most send as a statement of its own.
 */
const libraries = {
  knex({ database, config, size, patchConnection }) {
    const afterCreate = (connection, done) => {
      patchConnection(connection);
      connection.query(database.setUp, (error) => done(error, connection));
    };
    const client = database === postgres ? 'pg' : 'mysql2';
    const knex = createKnex({ client, connection: { ...config }, pool: { min: 0, max: size, afterCreate } });
    const within = (handle) => ({
      run: (text) => handle.raw(text),
      nested: (work) => handle.transaction((inner) => work(within(inner))),
    });
    const transaction = (work, isolated) =>
      knex.transaction((handle) => work(within(handle)), isolated ? { isolationLevel: 'repeatable read' } : {});
    return { run: within(knex).run, transaction, close: () => knex.destroy() };
  },

  Drizzle({ database, config, size, patchPool }) {
    const pool = patchPool(database.createPool(config, size));
    const db = database === postgres ? drizzleOnPostgres(pool) : drizzleOnMysql(pool.promise());
    const within = (handle) => ({
      run: (text) => handle.execute(drizzleSql.raw(text)),
      nested: (work) => handle.transaction((inner) => work(within(inner))),
    });
    const transaction = (work, isolated) =>
      db.transaction((handle) => work(within(handle)), isolated ? { isolationLevel: 'repeatable read' } : undefined);
    // A pool of pg never ends while a client is out, which would turn a leak into a hang.
    const close = () =>
      pool.idleCount < pool.totalCount ? pool._clients.map((each) => each.end()) : database.endPool(pool);
    return { run: within(db).run, transaction, close };
  },

  Kysely({ database, config, size, patchPool }) {
    const pool = patchPool(database.createPool(config, size));
    const onCreateConnection = (connection) => connection.executeQuery(kyselySql.raw(database.setUp).compile(db));
    const Dialect = database === postgres ? PostgresDialect : MysqlDialect;
    const db = new Kysely({ dialect: new Dialect({ pool, onCreateConnection }) });
    // Its savepoints are for the caller to manage.
    const within = (handle) => {
      const run = (text) => kyselySql.raw(text).execute(handle);
      const nested = async (work) => {
        await run('SAVEPOINT inner_work');
        try {
          await work(within(handle));
        } catch (error) {
          await run('ROLLBACK TO inner_work');
          throw error;
        }
        await run('RELEASE SAVEPOINT inner_work');
      };
      return { run, nested };
    };
    const transaction = (work, isolated) => {
      const builder = isolated ? db.transaction().setIsolationLevel('repeatable read') : db.transaction();
      return builder.execute((handle) => work(within(handle)));
    };
    return { run: within(db).run, transaction, close: () => db.destroy() };
  },

  async Sequelize({ database, config, size, patchConnection }) {
    const { user: username, socketPath, ...rest } = config;
    const sequelize = new Sequelize({
      ...rest,
      username,
      dialect: database.dialect,
      dialectOptions: { socketPath },
      logging: false,
      pool: { max: size },
      hooks: { afterConnect: (connection) => void patchConnection(connection) },
    });
    await sequelize.authenticate();
    const within = (transaction) => ({
      run: (text) => sequelize.query(text, { transaction }),
      nested: (work) => sequelize.transaction({ transaction }, (inner) => work(within(inner))),
    });
    const transaction = (work, isolated) =>
      sequelize.transaction(isolated ? { isolationLevel: 'REPEATABLE READ' } : {}, (handle) => work(within(handle)));
    return { run: within(undefined).run, transaction, close: () => sequelize.close() };
  },

  async TypeORM({ database, config, size, patchPool }) {
    const { user: username, ...rest } = config;
    const source = await new DataSource({ ...rest, username, type: database.dialect, poolSize: size }).initialize();
    patchPool(database === postgres ? source.driver.master : source.driver.pool);
    const within = (manager) => ({
      run: (text) => manager.query(text),
      nested: (work) => manager.transaction((inner) => work(within(inner))),
    });
    const transaction = (work, isolated) =>
      source.transaction(...(isolated ? ['REPEATABLE READ'] : []), (manager) => work(within(manager)));
    return { run: within(source.manager).run, transaction, close: () => source.destroy() };
  },
};

export const libraryNames = Object.keys(libraries);

/** Libraries wrap the driver's errors, each in its own way. */
export const timeoutIn = (error) =>
  error?.name === 'TimeoutError' ? error : error && timeoutIn(error.cause ?? error.original ?? error.driverError);

async function openLibrary(database, config, name, { size, options }) {
  const connections = new Set();
  const patchConnection = (connection) => {
    connections.add(connection);
    database.patch(connection, options);
  };
  const patchPool = (pool) => {
    database.patch(pool, options);
    return pool.on('acquire', (connection) => connections.add(connection));
  };
  const library = await libraries[name]({ database, config, size, patchConnection, patchPool });
  onTestFinished(() => library.close());
  return {
    ...library,
    countOpenTransactions: async () =>
      (await Promise.all([...connections].map(database.isInTransaction))).filter(Boolean).length,
    /** Ends only if the pool can give out all its connections at once. */
    fillPool() {
      let arrived = 0;
      let letGo;
      const all = new Promise((resolve) => (letGo = resolve));
      const hold = async ({ run }) => {
        await run('SELECT 1');
        if (++arrived === size) letGo();
        await all;
      };
      return Promise.all(Array.from({ length: size }, () => library.transaction(hold)));
    },
  };
}

/** Runs `suite` on each database. It gets `open(name, { size, options })`, and `admin(sql)` on an unpatched connection. */
export function describeWithEachDatabase(title, suite) {
  for (const [name, database] of Object.entries({ PostgreSQL: postgres, MariaDB: mariadb })) {
    database.describe(`${title}, on ${name}`, () => {
      let server, watcher;
      beforeAll(async () => {
        server = await database.start();
        watcher = database.createPool(server.config, 1).on('error', () => {});
      });
      afterAll(async () => {
        if (watcher) await database.endPool(watcher);
        await server?.stop();
      });
      suite({
        endless: database.endless,
        admin: (text) => database.rowsOf(watcher, text),
        open: (library, settings) => openLibrary(database, server.config, library, settings),
      });
    });
  }
}
