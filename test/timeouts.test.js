import {
  createPool,
  justOptionalTimeout,
  justTimeout,
  optionalTimeout,
  timeLimited,
  timeLimitedSync,
  timeout,
  TimeoutError,
  timeoutSync,
  tryTimeout,
  unsafeTimeout,
} from 'hardstop';
import { describe, expect, test } from 'vitest';
import { Flag, LONG, rejection, spin } from './support/blocks.js';
import { resultOf, runScript } from './support/scripts.js';

describe('timeout', () => {
  test('rejects with a TimeoutError that tells what happened, and who was waiting', async () => {
    async function theAwaitingCaller() {
      await timeout(0.02, spin);
    }
    const error = await rejection(theAwaitingCaller());
    expect(error).toBeInstanceOf(TimeoutError);
    expect(error).toMatchObject({
      name: 'TimeoutError',
      code: 'ERR_TIMEOUT',
      message: 'execution expired after 0.02 s',
      allowed: 0.02,
      strategy: 'thread',
      phase: 'running',
    });
    expect(error.elapsed).toBeGreaterThanOrEqual(0.02);
    expect(error.stack).toContain('theAwaitingCaller');
  });

  test('with 0 does not run the block', async () => {
    const ran = new Flag();
    await expect(timeout(0, () => ran.raise())).rejects.toMatchObject({ phase: 'waiting', allowed: 0 });
    await timeout(LONG, () => 1);
    expect(ran.value).toBe(0);
  });

  test('takes an error class, a message and a name', async () => {
    const error = await rejection(timeout(0, spin, { error: RangeError, message: 'too slow' }));
    expect(error).toBeInstanceOf(RangeError);
    expect(error).toMatchObject({ message: 'too slow', cause: expect.any(TimeoutError) });
    await expect(timeout(0, spin, { name: 'render' })).rejects.toThrow('render: execution expired');
  });

  test('does not run the block under a signal that has aborted', async () => {
    await expect(timeout(LONG, spin, { signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
  });
});

test('optionalTimeout with no limit runs the block at once, on the real variables', async () => {
  let runs = 0;
  const results = [optionalTimeout(null, () => ++runs), justOptionalTimeout(undefined, { do: () => ++runs })];
  expect(runs).toBe(2);
  expect(await Promise.all(results)).toEqual([1, 2]);
  await expect(optionalTimeout(0.001, spin)).rejects.toThrow(TimeoutError);
  expect(await justOptionalTimeout(0.001, { do: spin, onTimeout: () => 'late' })).toBe('late');
});

describe('justTimeout and tryTimeout', () => {
  const throwsTimeout = () => {
    throw new TimeoutError('from inside');
  };

  test('turn their own expiry into a value', async () => {
    let seen;
    expect(await justTimeout(0.001, { do: spin, onTimeout: (error) => ((seen = error), 'cached') })).toBe('cached');
    expect(seen).toBeInstanceOf(TimeoutError);
    expect(await justTimeout(0.001, { do: spin })).toBeUndefined();
    expect(await justTimeout(LONG, { do: () => 7 })).toBe(7);
    expect(await tryTimeout(0.001, spin)).toEqual({
      status: 'timeout',
      error: expect.any(TimeoutError),
      elapsed: expect.any(Number),
    });
    expect(await tryTimeout(LONG, () => 7)).toEqual({ status: 'ok', value: 7, elapsed: expect.any(Number) });
  });

  test("treat a block's own TimeoutError as an error", async () => {
    await expect(justTimeout(LONG, { do: throwsTimeout })).rejects.toThrow('from inside');
    expect(await tryTimeout(LONG, throwsTimeout)).toMatchObject({ status: 'error', error: expect.any(TimeoutError) });
    expect(await tryTimeout(LONG, () => timeout(0.001, spin))).toMatchObject({
      status: 'error',
      error: expect.any(TimeoutError),
    });
  });

  test('left un-awaited, an expiry is no unhandled rejection', async () => {
    const program = `import { justTimeout } from 'hardstop';
      justTimeout(0.01, { do: () => { for (;;); }, onTimeout: () => console.log('"expired"') });`;
    expect(await resultOf(program)).toBe('expired');
  });
});

describe('blocking calls', () => {
  test('fast, too slow, fast, never yielding: only the second throws, and none gets the reply of another', () => {
    for (let round = 0; round < 4; round++) {
      expect(timeoutSync(LONG, () => round)).toBe(round);
      expect(() => timeoutSync(0.005, spin)).toThrow(TimeoutError);
      expect(timeoutSync(LONG, async () => -round)).toBe(-round);
    }
  });

  test('do not wait behind calls that need the event loop', async () => {
    const pool = createPool({ maxWorkers: 1 });
    const gate = new Flag();
    const first = timeout(LONG, () => gate.block(), { strategy: pool });
    expect(timeoutSync(LONG, () => (gate.raise(), 'through'), { strategy: pool })).toBe('through');
    await first;
    await pool.close();
  });
});

describe('timeLimited', () => {
  test('reads its captures at the first call, and keeps its copy for as long as the worker', async () => {
    const strategy = createPool({ maxWorkers: 1, spareWorkers: 0 });
    let total = 0;
    const add = timeLimited(LONG, (n) => (total += n), { strategy });
    total = 100;
    expect(await add(1)).toBe(101);
    total = 500;
    expect([await add(2), total]).toEqual([103, 500]);
    await strategy.close();
  });

  test('gives arguments and results the classes that it captured', async () => {
    class Point {
      constructor(x) {
        this.x = x;
      }
    }
    const mirror = timeLimitedSync(LONG, (point, by) => point instanceof Point && new Point(by(point.x)));
    expect(mirror(new Point(2), (x) => -x)).toStrictEqual(new Point(-2));
  });

  test('copies arguments as they are at the call, and passes `this` on', async () => {
    const owner = {
      step: 2,
      sum: timeLimited(LONG, function (list) {
        return list.length * this.step;
      }),
    };
    const list = [];
    const sums = Array.from({ length: 5 }, () => (list.push(0), owner.sum(list)));
    expect(await Promise.all(sums)).toEqual([2, 4, 6, 8, 10]);
  });

  test('survives an expiry, and works inside a block', async () => {
    const limited = timeLimited(0.5, (hang) => (hang ? spin() : 'fine'));
    await expect(limited(true)).rejects.toThrow(TimeoutError);
    expect(await limited(false)).toBe('fine');
    expect(await timeout(LONG, () => limited(false))).toBe('fine');
  });
});

describe('unsafeTimeout', () => {
  const options = { acknowledgeRisk: true };

  test('works on the real variables, and skips finally when it cuts', () => {
    const steps = [];
    expect(unsafeTimeout(LONG, () => steps.push('ran'), options)).toBe(1);
    const cut = () => {
      try {
        spin();
      } finally {
        steps.push('finally');
      }
    };
    expect(() => unsafeTimeout(0.01, cut, options)).toThrow(TimeoutError);
    expect(steps).toEqual(['ran']);
  });

  test("passes the block's own errors on, and is never early", () => {
    const lookalike = Object.assign(new Error('mine'), { code: 'ERR_SCRIPT_EXECUTION_TIMEOUT' });
    expect(() =>
      unsafeTimeout(
        LONG,
        () => {
          throw lookalike;
        },
        options,
      ),
    ).toThrow(lookalike);
    for (let round = 0; round < 30; round++) {
      const startedAt = performance.now();
      expect(() => unsafeTimeout(0.003, spin, options)).toThrow(TimeoutError);
      expect(performance.now() - startedAt).toBeGreaterThanOrEqual(3);
    }
  });

  test('warns once, unless the risk is acknowledged', async () => {
    const program = (given) =>
      `import { unsafeTimeout } from 'hardstop'; for (const n of [1, 2]) unsafeTimeout(9, () => n, ${given});`;
    expect((await runScript(program('{}'))).stderr.match(/HARDSTOP_UNSAFE.*finally/g)).toHaveLength(1);
    expect(await runScript(program('{ acknowledgeRisk: true }'))).toMatchObject({ stderr: '', code: 0 });
  });
});
