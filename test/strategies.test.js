// One suite for every way of running a block in a worker.
import { pbkdf2 } from 'node:crypto';
import { getEventListeners } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  checkpoint,
  createPool,
  Deadline,
  remote,
  shield,
  timeLimited,
  timeout,
  TimeoutError,
  transfer,
  withDeadline,
  WorkerError,
} from 'hardstop';
import { fromPool } from 'hardstop/piscina';
import { collectEvents } from 'hardstop/testing';
import { Piscina } from 'piscina';
import { Tinypool } from 'tinypool';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { classes } from './differential/language.js';
import { busyFor, LONG, never, rejection, spin, until } from './support/blocks.js';

const folder = mkdtempSync(join(tmpdir(), 'hardstop-'));
afterAll(() => rmSync(folder, { recursive: true }));
let files = 0;
/** A file is a signal that crosses threads and processes alike. */
const newFile = () => join(folder, String(files++));
const workerId = () => `${process.pid}/${process.getBuiltinModule('node:worker_threads').threadId}`;

const own = (isolation) => () => {
  const strategy = createPool({ isolation, maxWorkers: 2 });
  return { strategy, close: () => strategy.close() };
};
const borrowed = (Lender) => () => {
  const filename = join(folder, 'task.mjs');
  writeFileSync(filename, 'export default (n) => n * 2;');
  const lender = new Lender({ filename, minThreads: 2, maxThreads: 2 });
  return { strategy: fromPool(lender), lender, close: () => lender.destroy() };
};
const makers = {
  thread: own('thread'),
  process: own('process'),
  piscina: borrowed(Piscina),
  tinypool: borrowed(Tinypool),
};

describe.each(Object.keys(makers))('%s', (kind) => {
  let made;
  beforeAll(() => void (made = makers[kind]()));
  afterAll(() => made.close());
  const run = (limit, block, options) => timeout(limit, block, { strategy: made.strategy, ...options });

  test('runs a closure elsewhere, and gives values and errors their classes', async () => {
    const { Money, price } = classes;
    class Refused extends Error {}
    expect(await run(LONG, workerId)).not.toBe(workerId());
    const sum = await run(LONG, () => price.plus(new Money(1)));
    expect([sum instanceof Money, String(sum.plus(price))]).toEqual([true, '301c0']);
    await expect(run(LONG, () => Promise.reject(new Refused()))).rejects.toThrow(Refused);
    expect(await timeLimited(LONG, (a, b) => a + b, { strategy: made.strategy })(1, 2)).toBe(3);
  });

  test('moves a transferred buffer both ways', async () => {
    const bytes = transfer(new Uint8Array(200_000).fill(7));
    const result = run(LONG, () => transfer(bytes.fill(8, 1)));
    expect(bytes.byteLength).toBe(0);
    expect([...(await result).subarray(0, 2)]).toEqual([7, 8]);
  });

  test('answers remote() on the calling thread', async () => {
    const seen = [];
    class Missing extends Error {}
    const db = remote({ rows: { count: 2 }, note: (row) => seen.push(row), find: () => Promise.reject(new Missing()) });
    const result = await run(LONG, async () => {
      for (const n of [1, 2]) db.note(Buffer.of(n));
      return [await db.rows.count, await db.find().catch((error) => error instanceof Missing)];
    });
    expect([result, seen]).toEqual([
      [2, true],
      [Buffer.of(1), Buffer.of(2)],
    ]);
  });

  test('a flood of remote calls does not put the limit off', async () => {
    const tick = remote(() => busyFor(0.2));
    await expect(
      run(0.2, () => {
        for (;;) tick();
      }),
    ).rejects.toThrow(TimeoutError);
  });

  test.each(
    Object.entries({
      'an endless loop': spin,
      'a runaway regular expression': () => /^(a+)+$/.test(`${'a'.repeat(60)}!`),
      'endless microtasks': async () => {
        for (;;) await null;
      },
      'a loop inside try and finally': () => {
        try {
          spin();
        } finally {
          spin();
        }
      },
      'a WebAssembly loop': () => {
        const code = Buffer.from('0061736d0100000001040160000003020100070501016600000a0901070003400c000b0b', 'hex');
        new WebAssembly.Instance(new WebAssembly.Module(code)).exports.f();
      },
      'a promise that never settles': never,
    }),
  )('stops %s, never early, and a retry runs on a healthy worker', async (_name, block) => {
    const startedAt = performance.now();
    const error = await rejection(run(0.05, block));
    expect(performance.now() - startedAt).toBeGreaterThanOrEqual(50);
    expect(error).toMatchObject({ code: 'ERR_TIMEOUT', phase: 'running' });
    expect(await run(LONG, () => 'healthy')).toBe('healthy');
  });

  test("goes by the block's own clock when the caller is busy", async () => {
    for (const [workMs, expected] of [
      [0, 'in time'],
      [600, 'ERR_TIMEOUT'],
    ]) {
      const [started, go, done] = [newFile(), newFile(), newFile()];
      const block = () => {
        writeFileSync(started, '');
        while (!existsSync(go));
        busyFor(workMs);
        writeFileSync(done, '');
        return 'in time';
      };
      const call = run(0.5, block).catch((error) => error.code);
      await until(() => existsSync(started));
      writeFileSync(go, '');
      while (!existsSync(done));
      busyFor(700);
      expect(await call).toBe(expected);
    }
  });

  test('aborts queued and running calls in any order, and leaves no listener', async () => {
    const controllers = Array.from({ length: 6 }, () => new AbortController());
    const shared = new AbortController();
    const started = newFile();
    const stuck = controllers.map(({ signal }) =>
      rejection(run(LONG, () => (writeFileSync(started, ''), spin()), { signal })),
    );
    const good = Array.from({ length: 20 }, (_, n) => run(LONG, () => n, { signal: shared.signal }));
    await until(() => existsSync(started));
    for (const index of [4, 0, 2, 5, 1, 3]) controllers[index].abort(index);
    expect(await Promise.all(stuck)).toEqual([0, 1, 2, 3, 4, 5]);
    expect(await Promise.all(good)).toEqual([...good.keys()]);
    expect([shared, ...controllers].flatMap(({ signal }) => getEventListeners(signal, 'abort'))).toEqual([]);
  });

  test.each(
    Object.entries({
      'process.exit': [() => process.exit(3), { exitCode: 3 }],
      'a throw from a timer': [
        () => (
          setTimeout(() => {
            throw new RangeError('boom');
          }),
          never()
        ),
        { cause: new RangeError('boom') },
      ],
      'a throw from a tick': [
        () =>
          process.nextTick(() => {
            throw new RangeError('boom');
          }),
        { cause: new RangeError('boom') },
      ],
      'an unhandled rejection': [() => void Promise.reject(new RangeError('boom')), { cause: new RangeError('boom') }],
    }),
  )('rejects on %s, with the cause', async (_name, [block, fields]) => {
    const error = await rejection(run(LONG, block));
    expect(error).toBeInstanceOf(WorkerError);
    expect(error).toMatchObject({ code: 'ERR_WORKER_EXIT', ...fields });
  });

  test.each(
    Object.entries({
      spins: () => void setTimeout(spin, 5),
      'spins, though unreferenced': () => void setTimeout(spin, 5).unref(),
      throws: () =>
        void setTimeout(() => {
          throw new Error('left over');
        }, 5),
    }),
  )('a timer left behind that %s harms no later call', async (_name, block) => {
    await run(LONG, block);
    for (let n = 0; n < 4; n++)
      expect(await run(LONG, () => new Promise((resolve) => setTimeout(resolve, 20, n)))).toBe(n);
  });

  test("a block's use of the default message channel does no harm", async () => {
    const block = () => {
      // A lender's own channel is the lender's business.
      if (kind === 'thread')
        process.getBuiltinModule('node:worker_threads').parentPort.postMessage({ type: 'reply', tape: [] });
      process.send?.({ type: 'reply', tape: [] });
      return 'mine';
    };
    expect(await run(LONG, block)).toBe('mine');
  });

  test('timeout inside a block, on a full pool, neither deadlocks nor outlives the outer limit', async () => {
    expect(await Promise.all([1, 2].map((n) => run(LONG, () => timeout(LONG, () => n * 10))))).toEqual([10, 20]);
    await expect(run(0.3, () => timeout(LONG, spin))).rejects.toMatchObject({ allowed: 0.3 });
  });

  test('gives the block its deadline', async () => {
    const seen = await run(LONG, () => [
      Deadline.current.allowed,
      Deadline.current.expired,
      withDeadline(2 * LONG, (inner) => inner.remaining <= LONG),
    ]);
    expect(seen).toEqual([LONG, false, true]);
    const remaining = await withDeadline(100, (outer) =>
      run(LONG, () => [Deadline.current.remaining, outer.remaining]),
    );
    for (const seconds of remaining) expect(seconds).toBeCloseTo(90, -1.5);
  });

  test('follows its deadline when that is lifted, or brought forward', async () => {
    const [started, lifted] = [newFile(), newFile()];
    const waitsForTheLift = () => {
      writeFileSync(started, '');
      while (Deadline.current.remaining < LONG / 2);
      writeFileSync(lifted, '');
      try {
        for (;;) checkpoint();
      } finally {
        rmSync(started);
      }
    };
    await withDeadline(100, async (deadline) => {
      const call = rejection(run(LONG, waitsForTheLift, { grace: LONG }));
      await until(() => existsSync(started));
      deadline.reset(null);
      await until(() => existsSync(lifted));
      deadline.reset(0);
      expect([(await call).allowed, existsSync(started)]).toEqual([0, false]);
    });
  });

  test.runIf(kind === 'thread' || kind === 'process')('a crypto job left behind harms no later call', async () => {
    const fail = () => {
      throw new Error('left over');
    };
    await run(LONG, () => void pbkdf2('a', 'b', 100_000, 32, 'sha512', fail));
    const next = () => new Promise((resolve) => pbkdf2('a', 'b', 400_000, 32, 'sha512', () => resolve('unharmed')));
    expect(await run(LONG, next)).toBe('unharmed');
  });

  test('with grace, a block unwinds before the call rejects, and its worker is kept', async () => {
    const events = collectEvents();
    const file = newFile();
    const atCheckpoint = () => {
      try {
        for (;;) checkpoint();
      } finally {
        writeFileSync(file, 'cleaned up');
      }
    };
    const atSignal = () => new Promise((resolve) => Deadline.current.signal.addEventListener('abort', resolve));
    for (const block of [atCheckpoint, atSignal])
      await expect(run(0.01, block, { grace: LONG, name: kind })).rejects.toThrow(TimeoutError);
    events.stop();
    expect(readFileSync(file, 'utf8')).toBe('cleaned up');
    expect(events.filter(({ name }) => name === kind).map(({ outcome }) => outcome)).toEqual([
      'soft_timeout',
      'soft_timeout',
    ]);
    expect(events.filter(({ reason }) => reason === 'timeout')).toEqual([]);
  });

  test.each(
    Object.entries({
      'swallows the error': () => {
        for (;;)
          try {
            checkpoint();
          } catch {
            continue;
          }
      },
      'resets its deadline': () => {
        for (;;) Deadline.current.reset(null);
      },
      'shields itself': () => shield(LONG, spin),
    }),
  )('a block that %s is still killed, at limit + grace', async (_name, block) => {
    const error = await rejection(run(0.01, block, { grace: 0.05 }));
    expect(error).toMatchObject({ code: 'ERR_TIMEOUT', allowed: 0.01 });
    expect(error.elapsed).toBeGreaterThanOrEqual(0.06);
  });

  if (kind === 'piscina' || kind === 'tinypool') {
    test("leaves the pool fit for the application's own tasks", async () => {
      const results = await Promise.all([1, 2, 3].flatMap((n) => [run(LONG, () => -n), made.lender.run(n)]));
      expect(results).toEqual([-1, 2, -2, 4, -3, 6]);
    });
  }
});
