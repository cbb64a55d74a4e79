import fc from 'fast-check';
import { TimeoutError, withDeadline } from 'hardstop';
import { expect, test } from 'vitest';
import { describeWithEachDatabase, timeoutIn } from '../support/sql-libraries.js';

const ACCOUNTS = 20;
const POOL_SIZE = 4;
const CALLERS = 6;

/** Where a transfer's deadline falls. With `'anywhere'` it is a few real milliseconds, and the machine decides. */
const MUST_FAIL = ['before', 'after begin', 'between updates', 'before commit'];
const MUST_SUCCEED = ['during commit', 'never'];

const account = fc.integer({ min: 0, max: ACCOUNTS - 1 });
const plan = fc.record({
  from: account,
  to: account,
  amount: fc.integer({ min: 1, max: 100 }),
  moment: fc.constantFrom(...MUST_FAIL, ...MUST_SUCCEED, 'anywhere', 'anywhere', 'anywhere'),
  limitMs: fc.integer({ min: 1, max: 30 }),
  strict: fc.boolean(),
});
const transfers = fc.sample(plan, { seed: 10, numRuns: 1000, unbiased: true }).map((each, id) => ({ ...each, id }));

function carryOut(library, { id, from, to, amount, moment, limitMs, strict }) {
  const limit = { before: 0, anywhere: limitMs / 1000 }[moment] ?? 1000;
  // Rows are locked in one order, so that no two transfers deadlock.
  const [first, second] = [
    [from, -amount],
    [to, amount],
  ]
    .sort(([a], [b]) => a - b)
    .map(([holder, change]) => `UPDATE accounts SET balance = balance + (${change}) WHERE id = ${holder}`);
  const request = (deadline) => {
    const pass = (place) => place === moment && deadline.reset(0);
    return library.transaction(async ({ run }) => {
      pass('after begin');
      await run(first);
      pass('between updates');
      await run(second);
      await run(`INSERT INTO transfers VALUES (${id})`);
      pass('before commit');
      // The library sends COMMIT in this turn of the event loop, and its answer needs a later one.
      setImmediate(() => deadline.remaining < Infinity && pass('during commit'));
    });
  };
  return withDeadline(limit, request, { strict });
}

describeWithEachDatabase('1,000 transfers', ({ admin, open }) => {
  test.each(['knex', 'Drizzle'])('through %s: the database holds those that were reported as done', async (name) => {
    await admin('DROP TABLE IF EXISTS accounts, transfers');
    await admin('CREATE TABLE accounts (id int PRIMARY KEY, balance int)');
    await admin('CREATE TABLE transfers (id int PRIMARY KEY)');
    await admin(`INSERT INTO accounts VALUES ${Array.from({ length: ACCOUNTS }, (_, id) => `(${id}, 0)`)}`);
    // Without clearOnCommit, `strict` would reject a request whose commit ended late.
    const library = await open(name, { size: POOL_SIZE, options: { clearOnCommit: true } });

    const done = new Set();
    const waiting = transfers.values();
    const caller = async () => {
      for (const transfer of waiting) {
        await carryOut(library, transfer).then(
          () => done.add(transfer),
          (error) => expect(timeoutIn(error) ?? error).toBeInstanceOf(TimeoutError),
        );
      }
    };
    await Promise.all(Array.from({ length: CALLERS }, caller));

    expect(await library.countOpenTransactions()).toBe(0);
    await library.fillPool();
    const reported = transfers.filter((transfer) => done.has(transfer));
    const balances = Array(ACCOUNTS).fill(0);
    for (const { from, to, amount } of reported) {
      balances[from] -= amount;
      balances[to] += amount;
    }
    expect(await admin('SELECT id FROM transfers ORDER BY id')).toEqual(reported.map(({ id }) => ({ id })));
    expect(await admin('SELECT balance FROM accounts ORDER BY id')).toEqual(balances.map((balance) => ({ balance })));
    const planned = ({ moment }) => moment !== 'anywhere';
    expect(reported.filter(planned)).toEqual(transfers.filter(({ moment }) => MUST_SUCCEED.includes(moment)));
  });
});
