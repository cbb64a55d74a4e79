import {
  adaptive,
  checkpoint,
  createPool,
  Deadline,
  hedged,
  justTimeout,
  timeout,
  TimeoutError,
  timeoutSync,
  transfer,
  tryTimeout,
} from 'hardstop';
import { collectEvents, withVirtualClock } from 'hardstop/testing';
import { describe, expect, test } from 'vitest';
import { Flag, LONG, never, rejection, spin } from './support/blocks.js';

const virtual = (name, block) => test(name, () => withVirtualClock(block));
const settle = () => new Promise(setImmediate);

describe('cooperative', () => {
  const strategy = 'cooperative';

  virtual('runs here, and rejects at the limit or after a late return', async (clock) => {
    let signal;
    const waiting = rejection(timeout(5, () => (({ signal } = Deadline.current), never()), { strategy }));
    clock.advance(5);
    expect([(await waiting).strategy, signal.aborted]).toEqual([strategy, true]);
    await expect(timeout(5, () => clock.advance(6), { strategy })).rejects.toMatchObject({ allowed: 5, elapsed: 6 });
    expect(timeoutSync(5, () => Deadline.current.remaining, { strategy })).toBe(5);
  });

  virtual('with grace, waits for the block to unwind, but no longer', async (clock) => {
    const steps = [];
    let proceed;
    const block = async () => {
      try {
        await new Promise((resolve) => (proceed = resolve));
        checkpoint();
      } finally {
        steps.push('finally');
      }
    };
    const call = timeout(5, block, { strategy, grace: 2 }).catch(() => steps.push('rejected'));
    const stuck = rejection(timeout(5, never, { strategy, grace: 2 }));
    clock.advance(6);
    await settle();
    proceed();
    await call;
    clock.advance(1);
    expect([steps, (await stuck).elapsed]).toEqual([['finally', 'rejected'], 7]);
  });

  test("an abort reaches the block's signal", async () => {
    const controller = new AbortController();
    let signal;
    const call = timeout(LONG, () => (({ signal } = Deadline.current), never()), {
      strategy,
      signal: controller.signal,
    });
    controller.abort('stop');
    expect([await rejection(call), signal.reason]).toEqual(['stop', 'stop']);
  });
});

describe('hedged', () => {
  function race(options) {
    const attempts = [];
    const block = () =>
      new Promise((resolve, reject) =>
        attempts.push({ resolve, reject, signal: Deadline.current.signal, left: Deadline.current.remaining }),
      );
    const strategy = hedged({ after: 1, max: 3, idempotent: true, strategy: 'cooperative', ...options });
    return { attempts, outcome: tryTimeout(10, block, { strategy }) };
  }

  virtual('launches up to max within the one limit; the first success stops the others', async (clock) => {
    const events = collectEvents();
    const { attempts, outcome } = race();
    clock.advance(5);
    expect(attempts.map(({ left }) => left)).toEqual([10, 9, 8]);
    attempts[1].resolve('second');
    expect(await outcome).toEqual({ status: 'ok', value: 'second', elapsed: 5 });
    expect(attempts.map(({ signal }) => signal.aborted)).toEqual([true, false, true]);
    events.stop();
    expect(events.map(({ type, attempt }) => attempt ?? type)).toEqual([2, 3, 'call']);
  });

  virtual('a failure ends new launches, but does not beat a running attempt', async (clock) => {
    const { attempts, outcome } = race();
    clock.advance(1);
    attempts[0].reject(new Error('first'));
    await settle();
    clock.advance(5);
    expect(attempts).toHaveLength(2);
    attempts[1].resolve('second');
    expect((await outcome).value).toBe('second');
  });

  virtual('gives the first failure if all fail, and its own timeout if none ends', async (clock) => {
    const [failing, hanging] = [race({ max: 2 }), race()];
    clock.advance(1);
    for (const index of [1, 0]) failing.attempts[index].reject(new Error(`attempt ${index}`));
    expect((await failing.outcome).error.message).toBe('attempt 1');
    clock.advance(9);
    expect(await hanging.outcome).toMatchObject({
      status: 'timeout',
      error: { allowed: 10, elapsed: 10, strategy: 'hedged' },
    });
  });

  test('in workers, a hedge beats a stuck attempt, which is killed', async () => {
    const pool = createPool({ maxWorkers: 2 });
    const strategy = hedged({ after: 0.02, idempotent: true, strategy: pool });
    const launches = new Flag();
    const bytes = transfer(new Uint8Array(100_000));
    expect(
      await timeout(LONG, () => (Atomics.add(launches.word, 0, 1) === 0 ? spin() : bytes.length), { strategy }),
    ).toBe(100_000);
    expect(pool.stats.busy).toBe(0);
    expect(await justTimeout(0.1, { do: spin, onTimeout: (error) => error.allowed, strategy })).toBe(0.1);
    expect(() => timeoutSync(0.1, spin, { strategy })).toThrow(TimeoutError);
    await pool.close();
  });
});

describe('adaptive', () => {
  const learner = (clock, options) => {
    const strategy = adaptive({ strategy: 'cooperative', ...options });
    return async (seconds, limit = LONG) => {
      let allowed;
      await tryTimeout(limit, () => (({ allowed } = Deadline.current), clock.advance(seconds)), { strategy });
      return Number(allowed.toFixed(6));
    };
  };

  virtual('starts at the ceiling, then follows the average and the p99, within its bounds', async (clock) => {
    const call = learner(clock);
    expect([await call(1), await call(1), await call(1, 2)]).toEqual([30, 4.5, 2]);
    for (let n = 0; n < 40; n++) await call(0);
    expect(await call(0)).toBe(1.5);
    for (let n = 0; n < 200; n++) await call(0);
    expect(await call(0)).toBe(0.025);
  });

  virtual('its own expiries raise the estimate until the work fits', async (clock) => {
    const strategy = adaptive({ strategy: 'cooperative', ceiling: 5 });
    await timeout(LONG, () => clock.advance(0.01), { strategy });
    const allowed = [];
    for (let n = 0; n < 20; n++) {
      const call = rejection(
        timeout(LONG, () => (clock.advance(Deadline.current.remaining + 1e-6), never()), { strategy }),
      );
      clock.advance(0);
      allowed.push((await call).allowed);
    }
    expect(allowed).toEqual(allowed.toSorted((a, b) => a - b));
    expect([allowed[0], allowed.at(-1)]).toEqual([0.045, 5]);
  });

  test('kills a block in a worker at the learnt limit', async () => {
    const strategy = adaptive({ floor: 0.05 });
    await timeout(LONG, () => 1, { strategy });
    expect((await rejection(timeout(LONG, spin, { strategy }))).allowed).toBeLessThan(30);
  });
});
