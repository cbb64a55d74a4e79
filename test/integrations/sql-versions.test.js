import { createRequire } from 'node:module';
import { patchMysql2 } from 'hardstop/mysql2';
import { patchPg } from 'hardstop/pg';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { describeWithMariadb, startMariadb } from '../support/servers.js';

// An import would read every export, and pg 7 then looks for its native addon.
const require = createRequire(import.meta.url);
const oldMysql = require('mysql2-old');
const oldPg = require('pg-old');

test('pg 7 is refused, with the version that is needed', () => {
  for (const target of [new oldPg.Client(), new oldPg.Pool()]) {
    expect(() => patchPg(target)).toThrow(/needs pg 8 or later; run npm install/);
  }
});

describeWithMariadb('mysql2 3.15', () => {
  let server;
  beforeAll(async () => void (server = await startMariadb()));
  afterAll(() => server?.stop());

  test('is refused, with the version that is needed, and goes on working', async () => {
    for (const target of [oldMysql.createConnection(server.config), oldMysql.createPool(server.config)]) {
      for (const api of [target, target.promise()]) {
        expect(() => patchMysql2(api)).toThrow(/needs mysql2 3\.22\.2 or later.*run npm install/);
      }
      expect((await target.promise().query('SELECT 1 AS one'))[0]).toEqual([{ one: 1 }]);
      await target.promise().end();
    }
  });
});
