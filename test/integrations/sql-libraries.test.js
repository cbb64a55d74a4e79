import { TimeoutError, withDeadline } from 'hardstop';
import { beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { describeWithEachDatabase, libraryNames, timeoutIn } from '../support/sql-libraries.js';
import { failureOf, withExactly } from '../support/sql-suite.js';

const insert = (id) => `INSERT INTO notes VALUES (${id})`;
const expectTimeout = async (promise) => expect(timeoutIn(await failureOf(promise))).toBeInstanceOf(TimeoutError);

describeWithEachDatabase('transactions of libraries', ({ admin, open, endless }) => {
  const saved = async () => (await admin('SELECT id FROM notes ORDER BY id')).map(({ id }) => id);
  beforeAll(() => admin('CREATE TABLE notes (id int)'));
  beforeEach(() => admin('DELETE FROM notes'));

  test.each(['knex', 'Drizzle'])("%s's query is limited though it starts only when it is awaited", async (name) => {
    const library = await open(name, { size: 1 });
    await expectTimeout(withDeadline(0, () => library.run(insert(1))));
    expect(await saved()).toEqual([]);
  });

  describe.each(libraryNames)('%s', (name) => {
    /** The next requests, on the same connection, save their own work and nothing else. */
    async function expectCleanSlate(library) {
      expect(await library.countOpenTransactions()).toBe(0);
      await library.run(insert(8));
      expect(await saved()).toEqual([8]);
      await library.transaction(({ run }) => run(insert(9)));
      expect(await saved()).toEqual([8, 9]);
    }

    test('a late commit is rolled back', async () => {
      // Sequelize says aloud that it drops the connection.
      const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
      onTestFinished(() => warn.mockRestore());
      const library = await open(name, { size: 1 });
      const request = (deadline) => library.transaction(({ run }) => run(insert(1)).then(() => deadline.reset(0)));
      await expectTimeout(withDeadline(1000, request));
      await expectCleanSlate(library);
    });

    test('a transaction whose statement is stopped is rolled back', async () => {
      const library = await open(name, { size: 1 });
      const work = ({ run }) => run(insert(1)).then(() => withExactly(0.05, () => run(endless)));
      await expectTimeout(library.transaction(work));
      await expectCleanSlate(library);
    });

    test.each([false, true])(
      'transactions that outwait their deadline leak nothing (isolated: %s)',
      async (isolated) => {
        const library = await open(name, { size: 3 });
        const begun = [];
        await withExactly(null, async (clock) => {
          let arrived = 0;
          let letGo;
          const full = new Promise((resolve) => (letGo = resolve));
          const holders = [1, 2, 3].map((id) =>
            library.transaction(async ({ run }) => {
              await run(insert(id));
              if (++arrived === 3) letGo();
              await full;
              await queued;
            }),
          );
          let late;
          const queued = full.then(() => {
            const work = (id) => (handle) => begun.push(id) && handle.run(insert(id));
            late = [4, 5, 6].map((id) => expectTimeout(withDeadline(1, () => library.transaction(work(id), isolated))));
            clock.advance(1);
          });
          await Promise.all(holders);
          await Promise.all(late);
        });
        expect([begun.sort(), await saved(), await library.countOpenTransactions()]).toEqual([[4, 5, 6], [1, 2, 3], 0]);
        await library.fillPool();
      },
    );

    test('a nested transaction is saved if it is reported as done, wherever its own deadline falls', async () => {
      const library = await open(name, { size: 1 });
      const parts = {
        1: [0, ({ run }) => run(insert(1))],
        2: [1000, ({ run }, deadline) => run(insert(2)).then(() => deadline.reset(0))],
        3: [1000, ({ run }, deadline) => run(insert(3)).then(() => (deadline.reset(0), run(insert(3))))],
        4: [1000, ({ run }) => run(insert(4)).then(() => withExactly(0.05, () => run(endless)))],
      };
      const reported = [];
      await library.transaction(async ({ run, nested }) => {
        await run(insert(0));
        for (const [id, [limit, work]] of Object.entries(parts)) {
          await withDeadline(limit, (deadline) => nested((handle) => work(handle, deadline))).then(
            () => reported.push(Number(id)),
            (error) => expect(timeoutIn(error)).toBeInstanceOf(TimeoutError),
          );
        }
        await run(insert(5));
        expect(await saved()).toEqual([]);
      });
      expect([reported, await saved()]).toEqual([[2], [0, 2, 5]]);
    });

    test('a connection that a late request opens is set up, and serves the others', async () => {
      const library = await open(name, { size: 2 });
      const late = [1, 2].map((id) => expectTimeout(withDeadline(0, () => library.run(insert(id)))));
      await Promise.all([...late, library.run(insert(3))]);
      expect(await saved()).toEqual([3]);
      await library.fillPool();
    });
  });
});
