import { Deadline } from 'hardstop';
import { patchHttp } from 'hardstop/http';
import { patchPg } from 'hardstop/pg';
import pg from 'pg';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { ask, deferred, servers } from '../support/http.js';
import { describeWithPostgres, startPostgres } from '../support/servers.js';

describeWithPostgres('a deadline through two services and into a query', () => {
  let server;
  beforeAll(async () => void (server = await startPostgres()));
  afterAll(() => server?.stop());

  test('shrinks at each hop, and the server stops the query', async () => {
    const pool = new pg.Pool(server.config);
    patchPg(pool);
    onTestFinished(() => pool.end());
    const left = [];
    const queried = deferred();

    const inner = await servers.fastify({}, async () => {
      left.push(Deadline.current.remainingMs);
      const { rows } = await pool.query("SELECT setting::int AS ms FROM pg_settings WHERE name = 'statement_timeout'");
      left.push(rows[0].ms);
      await pool.query('SELECT pg_sleep(3600)').catch(queried.resolve);
    });
    onTestFinished(patchHttp({ propagate: [inner] }));
    const outer = await servers.express({}, async () => {
      left.push(Deadline.current.remainingMs);
      return (await fetch(inner)).status;
    });

    const answer = ask(outer, { headers: { 'grpc-timeout': '3S' } });
    const sleeping = async () =>
      (await pool.query("SELECT 1 FROM pg_stat_activity WHERE state = 'active' AND query LIKE 'SELECT pg_sleep%'"))
        .rowCount;
    await expect.poll(sleeping, { timeout: 60_000 }).toBe(1);
    expect(await queried.promise).toMatchObject({ name: 'TimeoutError', cause: { code: '57014' } });
    expect(await sleeping()).toBe(0);
    // The outer service answers 503 itself, or passes on the one that it got a moment before its own expiry.
    const { status, text } = await answer;
    expect(status === 200 ? Number(text) : status).toBe(503);

    expect(left[0]).toBeLessThan(3000);
    expect(left[1]).toBeLessThan(left[0]);
    expect(left[2]).toBeLessThanOrEqual(Math.ceil(left[1]));
  });
});
