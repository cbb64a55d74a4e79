// What hardstop/mysql2 and hardstop/pg have in common, as one suite over a small adapter for each driver.
import { AsyncResource } from 'node:async_hooks';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Deadline, shield, timeout, TimeoutError, withDeadline } from 'hardstop';
import { withVirtualClock } from 'hardstop/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { root, runScript } from './scripts.js';

/** The clock stands still, so a statement reaches the server with exactly `seconds`, however busy the machine is. */
export const withExactly = (seconds, block, options) =>
  withVirtualClock((clock) => withDeadline(seconds, (deadline) => block(clock, deadline), options));

export const failureOf = (promise) =>
  promise.then(
    () => expect.unreachable('it should have failed'),
    (error) => error,
  );

export const fromCallback = (start) =>
  new Promise((resolve, reject) => start((error, value) => (error ? reject(error) : resolve(value))));

export const until = (assertion) => vi.waitFor(assertion, { timeout: 60_000, interval: 10 });

/** Runs each example on the docs page that imports `entry`, and compares its output with its `// Prints:` comments. */
export async function checkExamples(entry, env) {
  const page = readFileSync(join(root, 'docs/databases.md'), 'utf8');
  const blocks = [...page.matchAll(/```js\n(.*?)```/gs)].map(([, source]) => source);
  expect(blocks.filter((source) => !/'hardstop\/(pg|mysql2)'/.test(source))).toEqual([]);
  const examples = blocks.filter((source) => source.includes(`'${entry}'`));
  expect(examples).not.toEqual([]);
  for (const source of examples) {
    const stdout = [...source.matchAll(/\/\/ Prints: (.*)/g)].map(([, line]) => `${line}\n`).join('');
    expect(await runScript(source, { env })).toMatchObject({ stdout, stderr: '', code: 0 });
  }
}

/**
 * `driver.forms` are the ways to run a statement. Each opens a patched target with a single connection, and gives
 * `run(sql)`, which resolves with the first value of the first row.
 */
export function describeSqlContract(driver) {
  const { name, sql, isStopped, admin } = driver;
  const expectStopped = (error) => {
    expect(error).toBeInstanceOf(TimeoutError);
    expect(error.cause).toSatisfy(isStopped);
  };
  /** Gives a statement that waits, on the server, until `open` is called. */
  const barrier = async () => {
    await admin(sql.lock);
    onTestFinished(() => admin(sql.unlock));
    return { statement: sql.awaitLock, open: () => admin(sql.unlock) };
  };

  describe.each(Object.keys(driver.forms))('%s', (form) => {
    const open = (options) => driver.forms[form](options);

    test.each([
      ['withDeadline', withDeadline],
      ['a cooperative timeout', (limit, block) => timeout(limit, block, { strategy: 'cooperative' })],
    ])('a batch that %s left behind is still sent, if its block succeeded', async (_name, limit) => {
      const { run } = await open();
      const id = await run(sql.id);
      await withVirtualClock(async (clock) => {
        let flush;
        await limit(1, async () => void (flush = AsyncResource.bind(() => run(sql.id))));
        clock.advance(2);
        expect(await flush()).toBe(id);
      });
    });

    test('the server stops a statement, and the same connection goes on without a limit', async () => {
      const { run } = await open();
      const id = await run(sql.id);
      expectStopped(await failureOf(withExactly(0.05, () => run(sql.endless))));
      await until(async () => expect(await admin(sql.countEndless)).toBe(0));
      expect([await run(sql.limitMs), await run(sql.id)]).toEqual([0, id]);
    });

    test('a statement gets the time that is left, and leaves no limit behind', async () => {
      const { run } = await open();
      await withExactly(1000, async (clock) => {
        expect(await run(sql.limitMs)).toBe(1_000_000);
        await clock.advance(400);
        expect(await run(sql.limitMs)).toBe(600_000);
      });
      expect(await run(sql.limitMs)).toBe(0);
    });

    test('a late statement is never sent, but ROLLBACK is', async () => {
      const { run } = await open();
      await admin('DELETE FROM notes');
      const error = await failureOf(withDeadline(0, () => run('INSERT INTO notes VALUES (1)')));
      expect(error).toBeInstanceOf(TimeoutError);
      await withDeadline(0, () => run('/* undo */ rollback'));
      expect(await run(sql.countNotes)).toBe(0);
    });

    test("the session's own smaller limit stands, and its error is the driver's", async () => {
      const { run } = await open();
      await withDeadline(1000, () => run('SELECT 1'));
      await withDeadline(1000, () => run(sql.setLimit(400)));
      expect(await failureOf(withDeadline(1000, () => run(sql.endless)))).toSatisfy(isStopped);
      expect(await run(sql.limitMs)).toBe(400);
    });

    test("the session's own larger limit is shortened, and comes back", async () => {
      const { run } = await open();
      await run(sql.setLimit(3_600_000));
      expect(await withExactly(100, () => run(sql.limitMs))).toBe(100_000);
      expect(await run(sql.limitMs)).toBe(3_600_000);
    });

    test('other errors pass through', async () => {
      const { run } = await open();
      const error = await failureOf(withDeadline(1000, () => run('SELECT * FROM missing')));
      expect(error.message).toMatch(/missing/);
      expect(await run(sql.limitMs)).toBe(0);
    });

    test('statements that wait get what is left of their own deadlines, or fail without their turn', async () => {
      const { run } = await open();
      const { statement, open: letThrough } = await barrier();
      await withVirtualClock(async (clock) => {
        const first = withDeadline(5000, () => run(statement));
        await until(async () => expect(await admin(sql.countWaiting)).toBe(1));
        const late = failureOf(withDeadline(0.05, () => run(sql.endless)));
        const limits = [1000, null, 2000].map((limit) => withDeadline(limit, () => run(sql.limitMs)));
        await clock.advance(300);
        expect(await late).toBeInstanceOf(TimeoutError);
        await letThrough();
        await first;
        expect(await Promise.all(limits)).toEqual([700_000, 0, 1_700_000]);
      });
    });

    test('a late BEGIN is sent, and a late COMMIT is rolled back before it fails', async () => {
      const { run } = await open();
      await admin('DELETE FROM notes');
      await withDeadline(0, () => run('BEGIN'));
      await run('INSERT INTO notes VALUES (1)');
      expect(await failureOf(withDeadline(0, () => run('COMMIT')))).toBeInstanceOf(TimeoutError);
      await admin(sql.lockNotesAtOnce);
      await run('COMMIT');
      expect(await run(sql.countNotes)).toBe(0);
    });

    test('clearOnCommit clears the deadline after a commit, and only then', async () => {
      const { run } = await open({ clearOnCommit: true });
      await withDeadline(1000, async (deadline) => {
        for (const statement of ['BEGIN', 'ROLLBACK', 'BEGIN']) await run(statement);
        expect(deadline.remaining).toBeLessThanOrEqual(1000);
        await run('commit');
        expect([deadline.remaining, Deadline.current]).toEqual([Infinity, undefined]);
      });
    });

    test('the undo ends all of it', async () => {
      const { run, undo } = await open();
      await withDeadline(1000, () => run('SELECT 1'));
      undo();
      expect(await withDeadline(0, () => run(sql.limitMs))).toBe(0);
    });
  });

  describe('late texts', () => {
    const { open, texts } = driver.transactions;
    const insert = 'INSERT INTO notes VALUES (1)';
    /** A connection whose transaction has written one note. */
    const openWithNote = async () => {
      const { run, target } = await open();
      await admin('DELETE FROM notes');
      for (const statement of ['BEGIN', insert]) await run(statement);
      return { run, target };
    };
    /** Whether a note that is written now can be rolled back. */
    const isInTransaction = async (run) => {
      const before = await admin(sql.countNotes);
      await run(insert);
      return (await admin(sql.countNotes)) === before;
    };

    test.each(texts.begins)('%j begins a transaction, whose next statement is refused', async (text) => {
      const { run } = await open();
      await withDeadline(0, () => run(text));
      expect(await failureOf(withDeadline(0, () => run('SELECT 1')))).toBeInstanceOf(TimeoutError);
      expect(await isInTransaction(run)).toBe(true);
    });

    test.each(texts.closes)('%j is refused, and its transaction is rolled back', async (text) => {
      const { run } = await openWithNote();
      expect(await failureOf(withDeadline(0, () => run(text)))).toBeInstanceOf(TimeoutError);
      expect([await run(sql.countNotes), await isInTransaction(run)]).toEqual([0, false]);
    });

    test.each(texts.lookalikes)('%j is refused, and leaves the transaction as it was', async (text) => {
      const { run } = await openWithNote();
      expect(await failureOf(withDeadline(0, () => run(text)))).toBeInstanceOf(TimeoutError);
      expect([await run(sql.countNotes), await isInTransaction(run)]).toEqual([1, true]);
    });

    test('savepoints are made, released and rolled back to', async () => {
      const { run } = await openWithNote();
      for (const end of ['ROLLBACK TO SAVEPOINT a', 'RELEASE SAVEPOINT a']) {
        await withDeadline(0, () => run('SAVEPOINT a'));
        await run(insert);
        await withDeadline(0, () => run(end));
      }
      await run('COMMIT');
      expect(await admin(sql.countNotes)).toBe(2);
    });

    test("a session's settings are made", async () => {
      const { run } = await open();
      await withDeadline(0, () => run(sql.setLimit(77_000)));
      expect(await run(sql.limitMs)).toBe(77_000);
    });

    test('a COMMIT whose deadline passes while it waits for its turn is rolled back', async () => {
      const { run } = await openWithNote();
      const { statement, open: letThrough } = await barrier();
      const blocked = run(statement);
      await withExactly(0.01, async (clock) => {
        const commit = failureOf(run('COMMIT'));
        clock.advance(1);
        await until(async () => expect(await admin(sql.countWaiting)).toBe(1));
        await Promise.all([letThrough(), blocked]);
        expect(await commit).toBeInstanceOf(TimeoutError);
      });
      expect([await run(sql.countNotes), await isInTransaction(run)]).toEqual([0, false]);
    });

    test('a late COMMIT that is tried again does not report the lost work as saved', async () => {
      const { run } = await openWithNote();
      const retry = () => run('COMMIT').catch(() => shield(1000, () => run('COMMIT')));
      const error = await failureOf(withDeadline(0, retry));
      expect(error.message).toMatch(/rolled back at its deadline.*shield/);
      expect(error.cause).toBeInstanceOf(TimeoutError);
      await withDeadline(1000, async () => {
        for (const statement of ['BEGIN', insert, 'COMMIT']) await run(statement);
      });
      expect(await admin(sql.countNotes)).toBe(1);
    });

    test.each([
      ['its own', null, `BEGIN; ${insert}; ${sql.endless}; COMMIT`],
      ['its own, left open', null, `BEGIN; ${insert}; ${sql.endless}`],
      ['an open one', 'BEGIN', `${insert}; ${sql.endless}; COMMIT`],
    ])('a text that is stopped leaves no transaction: %s', async (_, before, text) => {
      const { run } = await open();
      await admin('DELETE FROM notes');
      if (before) await run(before);
      expectStopped(await failureOf(withExactly(0.1, () => run(text))));
      expect([await run(sql.countNotes), await run(sql.limitMs), await isInTransaction(run)]).toEqual([0, 0, false]);
    });

    test("a connection's own events do not run under the deadline of the request that opened it", async () => {
      const { run, target } = await withDeadline(0, () => open());
      const heard = new Promise((resolve) => target.once('error', () => resolve(Deadline.current?.expired ?? false)));
      await admin(sql.kill(await run(sql.id)));
      expect(await heard).toBe(false);
    });
  });

  describe('deadlines', () => {
    const open = Object.values(driver.forms)[0];

    test('on the real clock, the process list shows the statement until the deadline', async () => {
      const { run } = await open();
      // A busy machine may use up a short limit before the statement is seen.
      for (let seconds = 0.3, seen = false; !seen; seconds *= 2) {
        const deadline = Deadline.in(seconds);
        let error;
        failureOf(withDeadline(deadline, () => run(sql.endless))).then((failure) => (error = failure));
        while (!error) seen = (await admin(sql.countEndless)) === 1 || seen;
        if (seen) expectStopped(error);
        expect(deadline.expired).toBe(true);
        await until(async () => expect(await admin(sql.countEndless)).toBe(0));
      }
    });

    test('the error and message options apply', async () => {
      const { run } = await open();
      const options = { error: RangeError, message: 'too slow' };
      let error;
      // A busy machine may use up a short limit before the statement is sent.
      for (let seconds = 0.1; !error?.cause?.cause && seconds < 30; seconds *= 2) {
        error = await failureOf(withDeadline(seconds, () => run(sql.endless), options));
      }
      expect(error).toBeInstanceOf(RangeError);
      expect(error.message).toBe('too slow');
      expectStopped(error.cause);
    });

    test.each([{ exclude: [name] }, { only: ['http'] }])('%j neither refuses nor limits', async (options) => {
      const { run } = await open();
      for (const limit of [0, 1000]) expect(await withDeadline(limit, () => run(sql.limitMs), options)).toBe(0);
    });

    test('once refuses one statement, and leaves the next without a limit', async () => {
      const { run } = await open();
      const block = async () => [await failureOf(run('SELECT 1')), await run(sql.limitMs)];
      expect(await withDeadline(0, block, { once: true })).toEqual([expect.any(TimeoutError), 0]);
    });

    test.each([null, Infinity, 1e9])('a limit of %s is none for the server', async (limit) => {
      const { run } = await open();
      expect(await withDeadline(limit, () => run(sql.limitMs))).toBe(0);
    });

    test('a commit leaves the deadline by default, and a late one is refused', async () => {
      const { run } = await open({});
      await admin('DELETE FROM notes');
      await withExactly(1000, async (clock, deadline) => {
        for (const statement of ['BEGIN', 'COMMIT', 'BEGIN', 'INSERT INTO notes VALUES (1)']) await run(statement);
        expect(deadline.remaining).toBe(1000);
        await clock.advance(1000);
        expect(await failureOf(run('COMMIT'))).toBeInstanceOf(TimeoutError);
        await run('ROLLBACK');
      });
      expect(await run(sql.countNotes)).toBe(0);
    });

    test('a savepoint saves a transaction from a stopped statement', async () => {
      const { run } = await open();
      await admin('DELETE FROM notes');
      await withExactly(1000, async () => {
        for (const statement of ['BEGIN', 'INSERT INTO notes VALUES (1)', 'SAVEPOINT a']) await run(statement);
        expectStopped(await failureOf(withDeadline(0.05, () => run(sql.endless))));
        await withDeadline(0, () => run('ROLLBACK TO SAVEPOINT a'));
      });
      expect(await run(sql.limitMs)).toBe(0);
      await run('COMMIT');
      expect([await run(sql.limitMs), await admin(sql.countNotes)]).toEqual([0, 1]);
    });

    test('a statement that someone else cancels is no timeout', async () => {
      const { run } = await open();
      const id = await run(sql.id);
      const failure = failureOf(withDeadline(1000, () => run(sql.endless)));
      await until(async () => expect(await admin(sql.countEndless)).toBe(1));
      await admin(sql.cancel(id));
      expect((await failure).message).toMatch(/interrupted|user request/);
    });

    test('a connection that breaks fails its statements with its own error', async () => {
      const { run } = await open();
      const id = await run(sql.id);
      const failures = [1, 2].map(() => failureOf(withDeadline(1000, () => run(sql.endless))));
      await until(async () => expect(await admin(sql.countEndless)).toBe(1));
      await admin(sql.kill(id));
      for (const error of await Promise.all(failures)) expect(error.message).toMatch(/connection/i);
      await until(async () => expect(await admin(sql.countEndless)).toBe(0));
    });

    test('two patches act as one, until both are undone', async () => {
      const { run, undo, target } = await open();
      const second = driver.patch(target);
      expect(await withExactly(100, () => run(sql.limitMs))).toBe(100_000);
      undo();
      undo();
      expect(await withExactly(100, () => run(sql.limitMs))).toBe(100_000);
      second();
      expect(await withExactly(100, () => run(sql.limitMs))).toBe(0);
    });

    test('an undo while a statement runs leaves no limit behind', async () => {
      const { run, undo } = await open();
      await withExactly(0.05, async () => {
        const failure = failureOf(run(sql.endless));
        undo();
        expectStopped(await failure);
      });
      expect(await run(sql.limitMs)).toBe(0);
    });

    test('the shortest limits never leak or break the connection', async () => {
      const { run } = await open();
      const id = await run(sql.id);
      for (let round = 0; round < 100; round++) {
        const outcome = await withDeadline(round / 25_000, () => run('SELECT 1')).catch((error) => error.code);
        expect([1, 'ERR_TIMEOUT']).toContain(outcome);
        expect(await run(sql.limitMs)).toBe(0);
      }
      expect(await run(sql.id)).toBe(id);
    });
  });
}
