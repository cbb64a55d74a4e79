import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  CaptureError,
  createPool,
  Deadline,
  hedged,
  remote,
  timeout,
  timeoutEach,
  TimeoutError,
  transfer,
} from 'hardstop';
import { withDeadline } from 'hardstop';
import { fromPool } from 'hardstop/piscina';
import { Piscina } from 'piscina';
import { afterAll, describe, expect, test } from 'vitest';
import { busyFor, Flag, LONG, never, rejection, spin, until } from './support/blocks.js';
import { PRELUDE } from './support/prelude.js';
import { resultOf } from './support/scripts.js';

const piscina = new Piscina({ minThreads: 0, maxThreads: 1 });
const strategies = { thread: 'thread', process: 'process', borrowed: fromPool(piscina), cooperative: 'cooperative' };
afterAll(() => piscina.destroy());

async function collect(iterable) {
  const values = [];
  try {
    for await (const value of iterable) values.push(value);
    return { values };
  } catch (error) {
    return { values, error };
  }
}

function* count(last = Infinity) {
  for (let n = 0; n < last; n++) yield n;
}

describe.each(Object.keys(strategies))('with the strategy %s', (name) => {
  const options = { strategy: strategies[name] };
  const each = (limit, block, more) => timeoutEach(limit, block, { ...options, ...more });

  test('short and long values arrive in order, as they were when they were yielded', async () => {
    class Point {
      x = 1;
    }
    const valueOf = (n) => [n, -n, { n }, 'long'.repeat(n % 300), new Point(), 2n ** 70n, undefined][n % 7];
    const { values } = await collect(
      each(LONG, function* () {
        for (const n of count(5000)) yield valueOf(n);
      }),
    );
    expect(values).toStrictEqual(Array.from(count(5000), valueOf));
  });

  test("an async generator's values come before its error, and a return value ends the iteration", async () => {
    const { values, error } = await collect(
      each(LONG, async function* () {
        yield await sleep(1, 'first');
        throw new RangeError('second');
      }),
    );
    expect([values, error]).toEqual([['first'], new RangeError('second')]);
    const iterator = each(LONG, function* () {
      return (yield 1) ?? 2;
    });
    expect(await Promise.all([iterator.next(), iterator.next(), iterator.next()])).toEqual([
      { done: false, value: 1 },
      { done: true, value: 2 },
      { done: true, value: undefined },
    ]);
  });

  test('at the limit, all that was yielded arrives, and then the error', async () => {
    const iterator = each(1, async function* () {
      yield* count(500);
      await never();
    });
    await iterator.next();
    await sleep(1200);
    const { values, error } = await collect(iterator);
    expect(values).toEqual([...count(500)].slice(1));
    expect(error).toBeInstanceOf(TimeoutError);
    expect(error.allowed).toBe(1);
  });

  test('an endless generator is stopped, with no gap in its values', async () => {
    const { values, error } = await collect(each(0.2, () => count()));
    expect([values.every((value, n) => value === n), error.code]).toEqual([true, 'ERR_TIMEOUT']);
  });

  test('it starts at the first next(), and waits 1,000 values ahead with its clock stopped', async () => {
    let ahead = 0;
    const note = remote((n) => void (ahead = n));
    const iterator = each(2, function* () {
      for (const n of count(1500)) {
        if (n >= 990 || n === 0) note(n + 1);
        yield Deadline.current.expired;
      }
    });
    await sleep(100);
    expect(ahead).toBe(0);
    await iterator.next();
    await until(() => ahead >= 1000);
    await sleep(2200);
    expect(ahead).toBeLessThanOrEqual(1001);
    expect(await collect(iterator)).toEqual({ values: Array(1499).fill(false) });
  });

  test('a Deadline is charged for that wait, and so is one around the call', async () => {
    const deadline = Deadline.in(2);
    const iterators = [each(deadline, () => count(5000))];
    if (name !== 'borrowed') iterators.push(withDeadline(deadline, () => each(LONG, () => count(5000))));
    await Promise.all(iterators.map((iterator) => iterator.next()));
    await until(() => deadline.expired);
    await sleep(100);
    for (const { values, error } of await Promise.all(iterators.map(collect)))
      expect([values.length <= 1000, error.code]).toEqual([true, 'ERR_TIMEOUT']);
  });

  test('an abort does not wait behind the values', async () => {
    const controller = new AbortController();
    const iterator = each(LONG, () => count(), { signal: controller.signal });
    await iterator.next();
    controller.abort('enough');
    expect(await collect(iterator)).toEqual({ values: [], error: 'enough' });
  });

  test("a generator has the caller's async context, and the next call does not", async () => {
    const [users, traces] = [new AsyncLocalStorage(), new AsyncLocalStorage()];
    const read = () => [users.getStore(), traces.getStore()];
    function* plain() {
      yield read();
      yield read();
    }
    async function* waiting() {
      yield read();
      yield await sleep(1).then(read);
    }
    for (const block of [plain, waiting]) {
      const collected = users.run({ id: 1 }, () => traces.run('a', () => collect(timeoutEach(LONG, block, options))));
      expect(await collected).toEqual({ values: Array(2).fill([{ id: 1 }, 'a']) });
      expect(await timeout(LONG, read, options)).toEqual([undefined, undefined]);
    }
  });

  test('a block that gives no generator is told so', async () => {
    const { error } = await collect(each(LONG, () => [1, 2]));
    expect(error).toBeInstanceOf(TypeError);
    expect(error.message).toMatch(/must be a generator function.*returned \[ 1, 2 \]/);
  });
});

describe.each(['thread', 'process'])('in a %s', (isolation) => {
  test('a value arrives while the block spins, and leaving the loop stops it', async () => {
    const strategy = createPool({ isolation, maxWorkers: 1 });
    function* block() {
      yield 'only';
      spin();
    }
    for await (const value of timeoutEach(LONG, block, { strategy })) {
      expect([value, strategy.stats.busy]).toEqual(['only', 1]);
      break;
    }
    expect(strategy.stats.busy).toBe(0);
    await strategy.close();
  });

  test('with autoCheck, what it yields as it unwinds arrives too', async () => {
    function* block() {
      try {
        spin();
      } finally {
        yield 'last word';
      }
    }
    const { values, error } = await collect(
      timeoutEach(0.1, block, { strategy: isolation, autoCheck: true, grace: 60 }),
    );
    expect([values, error.code]).toEqual([['last word'], 'ERR_TIMEOUT']);
  });

  test('one that waits for its reader at the deadline may clean up within its grace', async () => {
    let hasCleanedUp = false;
    const note = remote(() => void (hasCleanedUp = true));
    function* block() {
      try {
        yield* count();
      } finally {
        note();
      }
    }
    const iterator = timeoutEach(Deadline.in(3), block, { strategy: isolation, grace: 60 });
    await iterator.next();
    await until(() => hasCleanedUp);
    expect((await collect(iterator)).error.code).toBe('ERR_TIMEOUT');
  });

  test('a reader may make calls in the pool that its block has filled', async () => {
    const strategy = createPool({ isolation, maxWorkers: 1 });
    let sum = 0;
    for await (const n of timeoutEach(LONG, () => count(1500), { strategy }))
      if (n % 500 === 0) sum += await timeout(LONG, () => n, { strategy });
    expect(sum).toBe(1500);
    await strategy.close();
  });

  test('more streams than the pool has places can be read in step, or one inside another', async () => {
    const strategy = createPool({ isolation, maxWorkers: 1 });
    const open = (length) => timeoutEach(LONG, () => count(length), { strategy });
    const streams = [open(1500), open(1500), open(1500)];
    for (let value = 0; value <= 1500; value++) {
      const results = await Promise.all(streams.map((stream) => stream.next()));
      expect(results).toEqual(Array(3).fill(value < 1500 ? { done: false, value } : { done: true }));
    }
    async function nest() {
      let sum = 0;
      for await (const n of open(1500)) if (n % 500 === 0) for await (const inner of open(3)) sum += inner;
      return sum;
    }
    expect(await Promise.all([nest(), nest(), nest()])).toEqual([9, 9, 9]);
    await strategy.close();
  });

  test('a value that cannot be copied, or that follows a refusal, fails the iteration', async () => {
    const pending = never();
    const blocks = [
      function* () {
        yield* [1, { retry: () => 2 }];
      },
      function* () {
        yield 1;
        try {
          pending.then();
        } catch {
          yield 'wrong';
        }
      },
    ];
    for (const block of blocks) {
      const { values, error } = await collect(timeoutEach(LONG, block, { strategy: isolation }));
      expect([values, error instanceof CaptureError]).toEqual([[1], true]);
    }
  });

  test('a reader that is dropped keeps no process alive', async () => {
    const program = `
      import { timeoutEach } from 'hardstop';
      const iterator = timeoutEach(3600, function* () { for (;;) yield 7; }, { strategy: '${isolation}' });
      console.log((await iterator.next()).value);`;
    expect(await resultOf(program)).toBe(7);
  });
});

test('a changed object is copied at each yield, and a buffer can be moved', async () => {
  const emptied = new Flag();
  const { values } = await collect(
    timeoutEach(LONG, function* () {
      const best = { score: 0 };
      while (best.score++ < 2) yield best;
      const bytes = new Uint8Array(100_000);
      yield transfer(bytes);
      if (bytes.length === 0) emptied.raise();
    }),
  );
  expect([values.slice(0, 2), values[2].length, emptied.value]).toEqual([[{ score: 1 }, { score: 2 }], 100_000, 1]);
});

test('streams that could only go on with ever more workers are refused, and the others lose nothing', async () => {
  const strategy = createPool({ maxWorkers: 1 });
  const streams = Array.from({ length: 11 }, () => timeoutEach(LONG, () => count(1500), { strategy }));
  const firsts = await Promise.allSettled(streams.map((stream) => stream.next()));
  const refusals = firsts.flatMap(({ reason }) => reason ?? []);
  expect(refusals.map(({ code }) => code)).toEqual(['ERR_POOL_FULL', 'ERR_POOL_FULL']);
  expect(refusals[0].message).toMatch(/9 timeoutEach blocks .* raise maxWorkers/);
  const rests = await Promise.all(streams.filter((_, at) => firsts[at].value).map(collect));
  expect(rests).toEqual(Array(9).fill({ values: [...count(1500)].slice(1) }));
  await strategy.close();
});

test("a process's limit is not charged while the caller is too busy to take its values", async () => {
  const strategy = createPool({ isolation: 'process', maxWorkers: 1 });
  for (const [length, size] of [
    [30, 100_000],
    [900, 10],
  ]) {
    function* texts() {
      for (let n = 0; n < length; n++) yield 'x'.repeat(size);
    }
    let taken = 0;
    for await (const text of timeoutEach(1, texts, { strategy })) {
      if (taken++ === 0) busyFor(1500);
      expect(text.length).toBe(size);
    }
    expect(taken).toBe(length);
  }
  await strategy.close();
});

test.each(['thread', 'process'])(
  'what a %s learns once, to copy a value, is not charged to the block',
  async (isolation) => {
    const strategy = createPool({ isolation, maxWorkers: 1 });
    async function* first() {
      const { default: Decimal } = await import('decimal.js');
      const { elapsed } = Deadline.current;
      const startedAt = performance.now();
      yield new Decimal(1);
      yield { chargedMs: 1000 * (Deadline.current.elapsed - elapsed), passedMs: performance.now() - startedAt };
    }
    const { values } = await collect(timeoutEach(LONG, first, { strategy }));
    expect(values[1].chargedMs).toBeLessThan(values[1].passedMs - 5);
    await strategy.close();
  },
);

test('return() ends a next() that is waiting', async () => {
  const iterator = timeoutEach(LONG, () => (spin(), count()));
  const waiting = iterator.next();
  await iterator.return();
  expect(await waiting).toEqual({ done: true, value: undefined });
});

test('bad arguments throw at once, and hedging is refused', async () => {
  expect(() => timeoutEach(-1, count)).toThrow(RangeError);
  expect(() => timeoutEach(1, count())).toThrow(/block must be a function/);
  const strategy = hedged({ after: 1, idempotent: true });
  expect((await rejection(timeoutEach(1, count, { strategy }).next())).message).toMatch(/cannot be hedged/);
});

test('a loop that has been left keeps nothing alive', async () => {
  const result = await resultOf(
    `${PRELUDE}
    async function leave() {
      const rows = [1, 2];
      for await (const row of h.timeoutEach(60, function* () { for (;;) yield* rows; })) if (row) break;
      return new WeakRef(rows);
    }
    const rows = await leave();
    do {
      await pause(20);
      gc();
    } while (rows.deref());
    print('collected');`,
    { flags: ['--expose-gc'] },
  );
  expect(result).toBe('collected');
});

test('a reader that is dropped gives its worker up', async () => {
  const program = `${PRELUDE}
    const strategy = h.createPool({ maxWorkers: 1 });
    await (() => h.timeoutEach(3600, function* () { for (;;) yield 7; }, { strategy }).next())();
    await until(() => (gc(), strategy.stats.busy === 0));
    print('freed');`;
  expect(await resultOf(program, { flags: ['--expose-gc'] })).toBe('freed');
});

test.each(['thread', 'process'])(
  'flat objects that a %s yields keep their keys, attributes and identity',
  async (strategy) => {
    const RED = Object.freeze({ name: 'red' });
    const notes = new WeakMap();
    function* flat() {
      yield { small: -1, zero: -0, big: 2n, none: undefined, text: 'x'.repeat(5000) };
      yield JSON.parse('{ "__proto__": 1, "constructor": 2, "7": 3 }');
      yield Object.defineProperty({}, 'hidden', { value: 1 });
      yield Object.seal({ n: 1 });
      yield { [Symbol.for('tag')]: 1 };
      yield RED;
    }
    const describeAll = (values) =>
      values.map((value) => [
        Object.entries(Object.getOwnPropertyDescriptors(value)),
        Object.getOwnPropertySymbols(value),
        Object.isExtensible(value),
      ]);
    const { values } = await collect(timeoutEach(LONG, flat, { strategy }));
    expect(describeAll(values)).toEqual(describeAll([...flat()]));
    expect(values.at(-1)).toBe(RED);

    function* noted() {
      const row = { n: 1 };
      notes.set(row, 'seen');
      yield row;
    }
    const [row] = (await collect(timeoutEach(LONG, noted, { strategy }))).values;
    expect(notes.get(row)).toBe('seen');
  },
);
