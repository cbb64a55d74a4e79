import { PassThrough } from 'node:stream';
import {
  addCheckpoints,
  budget,
  checkpoint,
  clearDeadlineAfter,
  clearDeadlines,
  closeOnExpiry,
  Deadline,
  justTimeout,
  OutOfTimeError,
  shield,
  startDeadline,
  timeout,
  TimeoutError,
  tryTimeout,
  unsafeTimeout,
  withDeadline,
} from 'hardstop';
import { disableDeadlines, enableDeadlines, withVirtualClock } from 'hardstop/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Flag, LONG, never, rejection, spin } from './support/blocks.js';
import { resultOf, runScript } from './support/scripts.js';

const virtual = (name, block) => test(name, () => withVirtualClock(block));
const thrownBy = (block) => {
  try {
    block();
  } catch (error) {
    return error;
  }
};

describe('Deadline', () => {
  virtual('counts down to 0, and then throws and aborts', (clock) => {
    const deadline = Deadline.in(5);
    const { signal } = deadline;
    clock.advance(2);
    expect(deadline).toMatchObject({ allowed: 5, elapsed: 2, remaining: 3, remainingMs: 3000, expired: false });
    deadline.check();
    clock.advance(4);
    expect(deadline).toMatchObject({ elapsed: 6, remaining: 0, expired: true });
    expect(thrownBy(() => deadline.check())).toMatchObject({ code: 'ERR_TIMEOUT', allowed: 5, elapsed: 6 });
    expect(signal.reason).toMatchObject({ name: 'TimeoutError', elapsed: 5 });
  });

  virtual('is made from seconds or a date, and compared', () => {
    const [past, hour, endless] = [
      Deadline.in(-1),
      Deadline.at(new Date(Date.now() + 3_600_000)),
      Deadline.in(Infinity),
    ];
    expect([past.expired, past.signal.aborted, Math.round(hour.remaining / 60), endless.remaining]).toEqual([
      true,
      true,
      60,
      Infinity,
    ]);
    expect([hour.min(past), hour.min(endless)]).toEqual(
      [past, hour].map((each) => expect.toSatisfy((given) => given === each)),
    );
    expect(() => Deadline.in(NaN)).toThrow(RangeError);
    expect(() => Deadline.at(5)).toThrow(/date must be a Date; got 5/);
  });

  virtual('reset moves its own limit and the signals under it, never past its parent', (clock) =>
    withDeadline(10, () =>
      withDeadline(2, (middle) =>
        withDeadline(null, ({ signal }) => {
          middle.reset(4);
          clock.advance(3);
          expect([signal.aborted, middle.remaining]).toEqual([false, 1]);
          middle.reset(null);
          expect(middle.remaining).toBe(7);
          clock.advance(7);
          expect(signal.reason.allowed).toBe(10);
        }),
      ),
    ),
  );

  test('its signal fires in real time, and keeps no process alive', async () => {
    const program = `import { Deadline } from 'hardstop';
      Deadline.in(3600).signal;
      const alive = setInterval(() => {}, 1000);
      Deadline.in(0.01).signal.onabort = () => { clearInterval(alive); console.log('"fired"'); };`;
    expect(await resultOf(program)).toBe('fired');
  });

  test("1,000 interleaved scopes never see one another's deadline", async () => {
    const hops = [() => null, () => new Promise(setImmediate), () => new Promise((resolve) => setTimeout(resolve, 1))];
    const scopes = Array.from({ length: 1000 }, (_, index) =>
      withDeadline(LONG + index, async (mine) => {
        for (let hop = 0; hop < 5; hop++) {
          await hops[(index + hop * (index % 7)) % 3]();
          if (Deadline.current !== mine) return false;
        }
        mine.reset(0.001);
        return (
          mine.signal.aborted ||
          new Promise((resolve) => (mine.signal.onabort = () => resolve(Deadline.current === mine)))
        );
      }),
    );
    expect(Deadline.current).toBeUndefined();
    expect(new Set(await Promise.all(scopes))).toEqual(new Set([true]));
  });
});

describe('withDeadline', () => {
  virtual('returns what its block returns, however late, unless it is strict', async (clock) => {
    const late = () => (clock.advance(2), 'late');
    expect(withDeadline(1, late)).toBe('late');
    expect(() => withDeadline(1, late, { strict: true })).toThrow(TimeoutError);
    await expect(
      withDeadline(1, async () => late(), { strict: true, error: RangeError, message: 'slow' }),
    ).rejects.toThrow(new RangeError('slow', { cause: expect.any(TimeoutError) }));
    expect(checkpoint()).toBeUndefined();
  });

  test.each([
    [{}, [true, true, true, true]],
    [{ only: ['db'] }, [true, false, false, true]],
    [{ exclude: ['db'] }, [false, true, true, false]],
    [{ once: true }, [true, false, false, false]],
  ])('with %o, late checkpoints named db, http, nothing and db throw: %o', (options, expected) => {
    const throws = () => ['db', 'http', undefined, 'db'].map((name) => Boolean(thrownBy(() => checkpoint(name))));
    expect(withDeadline(0, throws, options)).toEqual(expected);
    expect(withDeadline(0, () => withDeadline(LONG, throws), options)).toEqual(expected);
  });

  test('gives back the very promise of its block, and does not handle its rejection', async () => {
    const promise = Promise.resolve();
    expect([withDeadline(LONG, () => promise) === promise, shield(LONG, () => promise) === promise]).toEqual([
      true,
      true,
    ]);
    const { code, stderr } = await runScript(`import { withDeadline } from 'hardstop';
      withDeadline(5, async () => { throw new Error('dropped'); });`);
    expect([code, stderr]).toEqual([1, expect.stringContaining('Error: dropped')]);
  });

  test('covers tells which names enforce it', () => {
    expect(
      withDeadline(1, () => withDeadline(5, (inner) => [inner.covers('db'), inner.covers('http')]), {
        exclude: ['db'],
      }),
    ).toEqual([false, true]);
  });

  virtual('an expiry has the error of the scope that set it', (clock) => {
    const inner = () => withDeadline(5, () => (clock.advance(9), checkpoint()), { name: 'inner' });
    expect(() => withDeadline(1, inner, { name: 'outer' })).toThrow('outer: execution expired after 1 s');
    expect(() => withDeadline(7, inner, { name: 'outer' })).toThrow('inner: execution expired after 5 s');
  });

  virtual('shield hides it from clean-up, which has a limit of its own', (clock) =>
    withDeadline(0, () => {
      expect(shield(null, () => (checkpoint(), Deadline.current.remaining))).toBe(Infinity);
      expect(() => shield(1, () => (checkpoint(), clock.advance(1), checkpoint()))).toThrow('after 1 s');
    }),
  );
});

describe('hooks', () => {
  test('startDeadline lasts until it is stopped, from any context', () =>
    shield(LONG, async (outer) => {
      const handle = startDeadline(0);
      await null;
      expect(checkpoint).toThrow(TimeoutError);
      await (async () => (await null, handle[Symbol.dispose]()))();
      expect(Deadline.current).toBe(outer);
    }));

  test("clearDeadlines ends every enclosing deadline, but not a timeout's limit", async () => {
    expect(
      withDeadline(0, () => withDeadline(0, () => (clearDeadlines(), checkpoint(), Deadline.current))),
    ).toBeUndefined();
    for (const strategy of ['thread', 'cooperative']) {
      expect(await timeout(LONG, () => (clearDeadlines(), Deadline.current.allowed), { strategy })).toBe(LONG);
    }
  });

  test('addCheckpoints and clearDeadlineAfter hook a prototype, twice, and undo in any order', async () => {
    class Db {
      query(n) {
        return n;
      }
      async commit(fails) {
        await null;
        if (fails) throw new Error('conflict');
      }
    }
    const { query, commit } = Db.prototype;
    const db = new Db();
    const undos = [
      addCheckpoints(Db.prototype, ['query'], 'db'),
      addCheckpoints(Db.prototype, ['query'], 'db'),
      clearDeadlineAfter(Db.prototype, ['commit']),
    ];
    expect(withDeadline(0, () => db.query(1), { exclude: ['db'] })).toBe(1);
    await withDeadline(0, async () => {
      await db.commit(true).catch(() => {});
      expect(() => db.query(1)).toThrow(TimeoutError);
      await db.commit();
      expect(db.query(2)).toBe(2);
    });
    await expect(timeout(LONG, () => withDeadline(0, () => db.query(1)))).rejects.toThrow(TimeoutError);
    for (const undo of [...undos, ...undos]) undo();
    expect([Db.prototype.query, Db.prototype.commit]).toEqual([query, commit]);
    expect(() => addCheckpoints(db, ['qeury'])).toThrow(/got 'qeury'/);
  });
});

describe('budget', () => {
  virtual('in opens a deadline, and throws if the call ends past it', async (clock) => {
    const work = budget({ in: 5 }, (seconds) => (clock.advance(seconds), Deadline.current.remaining));
    expect(work(2)).toBe(3);
    expect(() => work(5)).toThrow(TimeoutError);
    await expect(budget({ in: 1, error: RangeError }, async () => clock.advance(2))()).rejects.toThrow(RangeError);
  });

  virtual('runsFor refuses to start with too little left', async (clock) => {
    const work = budget({ runsFor: 3 }, (seconds) => (clock.advance(seconds), 'done'));
    expect([work(9), withDeadline(3, () => work(1))]).toEqual(['done', 'done']);
    const error = thrownBy(() => withDeadline(2, () => work(0)));
    expect([error instanceof OutOfTimeError, error instanceof TimeoutError]).toEqual([true, true]);
    expect(error).toMatchObject({ code: 'ERR_OUT_OF_TIME', needed: 3, remaining: 2 });
    expect(thrownBy(() => withDeadline(4, () => work(4))).code).toBe('ERR_TIMEOUT');
    await expect(
      withDeadline(
        2,
        budget({ runsFor: 3, error: RangeError }, async () => {}),
      ),
    ).rejects.toThrow(RangeError);
    expect(() => budget({})).toThrow(/either \{ in/);
  });

  test('is a standard decorator, for static methods too, and works in a block', async () => {
    const program = `
      import { budget, Deadline, timeout } from 'hardstop';
      class Report {
        n = 1;
        @budget({ in: 50 }) build() { return Deadline.current!.allowed + this.n; }
        @budget({ in: 70 }) static load() { return Deadline.current!.allowed; }
      }
      const both = () => [new Report().build(), Report.load()];
      console.log(JSON.stringify([both(), await timeout(3600, both)]));`;
    expect(await resultOf(program, { name: 'main.mts', flags: ['--import', 'tsx'] })).toEqual([
      [51, 70],
      [51, 70],
    ]);
  });
});

describe('closeOnExpiry', () => {
  virtual('closes the resource, and reports the expiry in place of the I/O error', async (clock) => {
    const stream = new PassThrough();
    const reading = rejection(withDeadline(1, () => closeOnExpiry(stream, () => stream.toArray())));
    clock.advance(1);
    expect(stream.destroyed).toBe(true);
    expect(await reading).toMatchObject({ code: 'ERR_TIMEOUT', cause: { code: 'ERR_STREAM_PREMATURE_CLOSE' } });
  });

  virtual('leaves it open after a block that ends in time, and gives up on one that never ends', async (clock) => {
    const stream = new PassThrough();
    expect(await withDeadline(1, () => closeOnExpiry(stream, () => 'read'))).toBe('read');
    clock.advance(1);
    expect(stream.destroyed).toBe(false);
    const stuck = rejection(withDeadline(1, () => closeOnExpiry(stream, never)));
    clock.advance(1);
    expect(await stuck).toBeInstanceOf(TimeoutError);
  });
});

describe('with the timeout functions', () => {
  test.each(['thread', 'process', 'cooperative'])(
    "%s: an inner justTimeout never swallows an outer deadline's expiry",
    async (strategy) => {
      const options = { do: never, onTimeout: () => 'own', strategy };
      await expect(withDeadline(0.02, () => justTimeout(LONG, options), { error: RangeError })).rejects.toThrow(
        RangeError,
      );
      await expect(withDeadline(0.02, () => justTimeout(Deadline.in(LONG), options))).rejects.toMatchObject({
        allowed: 0.02,
      });
      expect(await withDeadline(0, () => tryTimeout(LONG, never, { strategy }))).toMatchObject({
        status: 'error',
        error: { phase: 'waiting' },
      });
      for (const limit of [0.02, Deadline.in(0.02)])
        expect(await withDeadline(LONG, () => justTimeout(limit, options))).toBe('own');
      expect(await withDeadline(0.02, (deadline) => justTimeout(deadline, options))).toBe('own');
    },
  );

  virtual('advancing the clock past a deadline stops a running worker', async (clock) => {
    const started = new Flag();
    const call = rejection(timeout(Deadline.in(LONG), () => (started.raise(), spin())));
    await started.raised();
    clock.advance(LONG);
    expect(await call).toMatchObject({ allowed: LONG, phase: 'running' });
  });

  test("a worker's checkpoints keep the enclosing deadline's filter", async () => {
    const block = () => (Deadline.current.reset(0), checkpoint('db'), 'passed');
    expect(await withDeadline(LONG, () => timeout(LONG, block), { exclude: ['db'] })).toBe('passed');
    await expect(timeout(LONG, block)).rejects.toThrow(TimeoutError);
  });

  test("after unsafeTimeout cuts off a nested deadline, the caller's is current again", () => {
    const cut = () =>
      expect(() => unsafeTimeout(0.05, () => withDeadline(LONG, spin), { acknowledgeRisk: true })).toThrow(
        TimeoutError,
      );
    withDeadline(LONG, (outer) => (cut(), expect(Deadline.current).toBe(outer)));
    cut();
    expect(Deadline.current).toBeUndefined();
  });

  test('import and require give one deadline and one class of error, in a worker too', async () => {
    const program = `
      import * as imported from 'hardstop';
      import { createRequire } from 'node:module';
      const require = createRequire(import.meta.url);
      const same = () => [require('hardstop').TimeoutError === imported.TimeoutError, imported.withDeadline(9, (d) => require('hardstop').Deadline.current === d)];
      console.log(JSON.stringify([same(), await imported.timeout(60, same)]));`;
    expect(await resultOf(program)).toEqual([
      [true, true],
      [true, true],
    ]);
  });
});

describe('while disabled', () => {
  test('nothing expires, and blocks run here', async () => {
    disableDeadlines();
    onTestFinished(enableDeadlines);
    let ran = 0;
    await withDeadline(0, (deadline) => timeout(0, () => (checkpoint(), (ran += deadline.remaining))));
    expect(ran).toBe(Infinity);
    enableDeadlines();
    await expect(timeout(0, () => 1)).rejects.toThrow(TimeoutError);
  });

  test('HARDSTOP_DISABLE warns once', async () => {
    const program = `import { timeout, timeoutSync } from 'hardstop'; let n = 0;
      await timeout(0, () => n++); timeoutSync(0, () => n++); console.log(n, timeoutSync(0, async () => 'async'));`;
    const { stdout, stderr } = await runScript(program, { env: { HARDSTOP_DISABLE: '1' } });
    expect([stdout, stderr.match(/HARDSTOP_DISABLE is set/g).length]).toEqual(['2 async\n', 1]);
  });
});

describe('a result that starts its work when it is awaited', () => {
  class Query {
    then(resolve) {
      const { remaining } = Deadline.current ?? {};
      return Promise.resolve(remaining).then(resolve);
    }
  }

  test('starts under the innermost scope that returned it, and only the first time', () =>
    withVirtualClock(async () => {
      const query = new Query();
      expect(withDeadline(9, () => withDeadline(5, () => query))).toBe(query);
      expect([await query, await query, Object.keys(query)]).toEqual([5, undefined, []]);
      expect(await withDeadline(0, async () => await shield(7, () => new Query()))).toBe(7);
    }));

  test('does not put what follows it under that scope', async () => {
    expect(await withDeadline(5, () => new Query()).then(() => Deadline.current)).toBe(undefined);
  });
});
