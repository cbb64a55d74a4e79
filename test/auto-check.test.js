import { setTimeout as sleep } from 'node:timers/promises';
import * as hardstop from 'hardstop';
import { configure, createPool, Deadline, remote, shield, timeLimited, timeout, TimeoutError } from 'hardstop';
import { timeoutSync, tryTimeout, withDeadline } from 'hardstop';
import lodash from 'lodash';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { busyFor, Flag, identity, LONG, rejection, spin } from './support/blocks.js';
import { resultOf } from './support/scripts.js';

const LIMIT = 0.3;

describe.each(['thread', 'process'])('in a %s', (isolation) => {
  const strategy = createPool({ isolation, maxWorkers: 1, spareWorkers: 0 });
  const options = { strategy, autoCheck: true, grace: 60 };
  afterAll(() => strategy.close({ force: true }));

  /** What `work` noted before it timed out, and whether its worker was kept. */
  async function expire(work, limit = LIMIT, more = {}) {
    const notes = [];
    const note = remote((text) => void notes.push(text));
    const before = await timeout(LONG, identity, { strategy });
    const { status } = await tryTimeout(limit, () => work(note), { ...options, ...more });
    expect(status).toBe('timeout');
    return { notes, isKept: before === (await timeout(LONG, identity, { strategy })) };
  }

  const fib = (n) => (n < 2 ? n : fib(n - 1) + fib(n - 2));
  const endless = {
    'a loop with no body': spin,
    'a do loop': () => {
      let n = 0;
      do n++;
      while (n > 0);
    },
    'a counted loop': () => {
      let sum = 0;
      for (let n = 0; n < Infinity; n++) sum ^= n;
      return sum;
    },
    'a while loop that does nothing': () => {
      const isGoing = true;
      while (isGoing);
    },
    'a loop over a generator': () => {
      for (const n of (function* () {
        for (;;) yield 1;
      })())
        void n;
    },
    'a recursion of arrows': () => fib(100),
    "a package's loop that calls back": () => lodash.times(1e6, () => lodash.times(1e6, () => 0).length),
    'a loop that is fast at first, and then slow': () => {
      const word = new Int32Array(new SharedArrayBuffer(4));
      for (let n = 0; ; n++) if (n > 1e6) Atomics.wait(word, 0, 0, 100);
    },
    'a loop of few steps, each in a built-in': () => {
      const text = JSON.stringify(Array.from({ length: 5000 }, (_, n) => ({ n })));
      for (;;) JSON.parse(text);
    },
    'a chain of microtasks': async () => {
      for (;;) await null;
    },
    'a loop that sleeps': async () => {
      for (;;) await sleep(20);
    },
  };

  test.each(Object.keys(endless))('%s throws once, its finally may loop, and the worker is kept', async (name) => {
    const stuck = endless[name];
    const outcome = await expire(async (note) => {
      try {
        await stuck();
      } catch (error) {
        note(error instanceof TimeoutError);
        throw error;
      } finally {
        note(fib(20));
      }
    });
    expect(outcome).toEqual({ notes: [true, 6765], isKept: true });
  });

  test('a Deadline throws too', async () => {
    await timeout(LONG, identity, { strategy });
    const work = (note) => {
      try {
        spin();
      } finally {
        note('unwound');
      }
    };
    expect(await expire(work, Deadline.in(3))).toEqual({ notes: ['unwound'], isKept: true });
  });

  test('a shield holds it off, until the first step after it', async () => {
    const outcome = await expire((note) => {
      shield(LONG, () => busyFor(1000 * LIMIT + 1000));
      note('shielded');
      for (let n = 0; n < 3; n++) note('too far');
    });
    expect(outcome).toEqual({ notes: ['shielded'], isKept: true });
  });

  test("the block's own deadlines throw, each once", async () => {
    const block = () =>
      [0.01, 0.02].map((limit) => {
        try {
          return withDeadline(limit, spin);
        } catch (error) {
          return error.allowed;
        }
      });
    expect(await timeout(LONG, block, options)).toEqual([0.01, 0.02]);
  });

  test("the block's own deadline throws within a few slow steps, however many quick ones came before", async () => {
    const slowStepsAfter = (quickSteps) => {
      const word = new Int32Array(new SharedArrayBuffer(4));
      let slowSteps = 0;
      try {
        withDeadline(0.2, () => {
          for (let n = 0; n < quickSteps; n++);
          for (; ; slowSteps++) Atomics.wait(word, 0, 0, 100);
        });
      } catch {
        return slowSteps;
      }
    };
    // The clock is read once in 128 quick steps, so one of these ends far from the next reading.
    const counts = await timeout(LONG, () => [10_000, 10_043, 10_086].map(slowStepsAfter), options);
    expect(Math.max(...counts)).toBeGreaterThan(0);
    expect(Math.max(...counts)).toBeLessThan(40);
  });

  test("a checkpoint of the block's own is the one throw, and its abort listeners are spared", async () => {
    const outcome = await expire((note) => {
      Deadline.current.signal.addEventListener('abort', () => note(fib(5)));
      try {
        for (;;) hardstop.checkpoint();
      } finally {
        note(fib(20));
      }
    });
    expect(outcome).toEqual({ notes: [5, 6765], isKept: true });
  });

  test.each([
    ['an aborted wait', () => sleep(1e6, null, { signal: Deadline.current.signal })],
    ['a wait that ends after the limit', () => sleep(1000 * LIMIT + 500)],
    [
      'a loop beside short callbacks',
      async () => {
        const beat = setInterval(() => fib(3), 1);
        try {
          for (;;) await new Promise((resolve) => setImmediate(() => resolve()));
        } finally {
          clearInterval(beat);
        }
      },
    ],
  ])('the throw does not land in the clean-up after %s', async (_what, wait) => {
    const outcome = await expire(async (note) => {
      try {
        await wait();
      } catch {
        fib(5);
      } finally {
        note(fib(20));
      }
    });
    expect(outcome).toEqual({ notes: [6765], isKept: true });
  });

  test('a throw that only ends a task in the background comes again, so the block still cleans up', async () => {
    const outcome = await expire(async (note) => {
      const beat = setInterval(() => Promise.resolve().then(() => fib(3)), 2);
      try {
        for (;;) await sleep(1000 * LIMIT + 300);
      } catch (error) {
        note(error instanceof TimeoutError);
      } finally {
        clearInterval(beat);
      }
    });
    expect(outcome).toEqual({ notes: [true], isKept: true });
  });

  const swallowing = () => {
    try {
      spin();
    } catch {
      spin();
    }
  };

  test.each([
    ['swallows the error', swallowing],
    ['is in a regular expression', () => /^(a+)+$/.test(`${'a'.repeat(60)}!`)],
    ['is in a package', () => lodash.sum({ length: 1e12 })],
  ])('a block that %s is killed after the default grace', async (_what, work) => {
    const startedAt = performance.now();
    expect(await expire(work, LIMIT, { grace: undefined })).toEqual({ notes: [], isKept: false });
    expect(performance.now() - startedAt).toBeGreaterThan(1000 * LIMIT + 100);
  });

  test("a throw in a timer's callback is a timeout, and no crash", async () => {
    expect((await expire(() => new Promise(() => setTimeout(spin)))).notes).toEqual([]);
  });

  test('one function can be called with it and without it, in turn', async () => {
    const count = () => withDeadline(0, () => [1, 2].map((n) => n).length);
    const outcomes = [];
    for (const autoCheck of [true, false, true, false, true, false])
      outcomes.push((await tryTimeout(LONG, () => count(), { strategy, autoCheck })).status);
    expect(outcomes.join()).toBe('error,ok,error,ok,error,ok');
  });

  test('a function that comes back, or goes on to a nested call, is as it was written', async () => {
    const makeCounter = () => {
      let count = 0;
      return { add: () => ++count };
    };
    const counter = makeCounter();
    const block = async () => (counter.add(), [counter, String(fib), await timeout(LONG, () => fib(10))]);
    const [returned, source, nested] = await timeout(LONG, block, options);
    expect([returned.add(), source, nested]).toEqual([2, String(fib), 55]);
  });
});

test('configure sets it, for blocking calls and timeLimited too', () => {
  configure({ autoCheck: true, grace: 60 });
  onTestFinished(() => configure({ autoCheck: undefined, grace: undefined }));
  const flag = new Flag();
  const work = () => {
    try {
      spin();
    } finally {
      flag.raise();
    }
  };
  expect(() => timeoutSync(LIMIT, work)).toThrow(TimeoutError);
  expect(flag.value).toBe(1);
  return rejection(timeLimited(LIMIT, work)()).then(() => expect(flag.value).toBe(2));
});

test('a block gets its grace even if the caller was busy at the limit', async () => {
  const [started, unwound] = [new Flag(), new Flag()];
  const work = () => {
    try {
      started.raise();
      spin();
    } finally {
      unwound.raise();
    }
  };
  const call = tryTimeout(0.5, work, { autoCheck: true, grace: 1.5 });
  await started.raised();
  busyFor(2100);
  expect([(await call).status, unwound.value]).toEqual(['timeout', 1]);
});

test('on the calling thread it has no effect', async () => {
  const work = () => withDeadline(0, () => [1, 2].map((n) => n).length);
  expect(await timeout(LONG, work, { strategy: 'cooperative', autoCheck: true })).toBe(2);
});

test('code means the same, and stack traces keep their lines', async () => {
  const program = String.raw`
    const { timeout } = require('hardstop');
    const blocks = [
      () => { let s = ''; a: for (const x of 'abc') b: for (const y of 'abc') { if (y === 'b') continue a; if (x === 'c') break a; s += x + y } return s },
      () => { let n = 0; do n++
        while (n < 3) while (n < 9) if (n++ > 99) ; else n++; for (;n++ < 20;); for (var k in { a: 1 }) n += k // The end.
        return n },
      () => { const fs = []; for (let i = 0; i < 2; i++) fs[i] = () => () => ({ i }); return fs.map((f) => [f.name, f()()]) },
      () => [(function () { 'use strict'
        return this === undefined })(), (function () { return this === undefined })(), (function () { 'a'; "use strict"; return !this })()],
      () => { class A { constructor(x) { this.x = x } } class B extends A { #y = () => 2; static { for (const n of [1]) B.n = n } constructor() { super(1) } get y() { return this.#y() } } return [new B().x, new B().y, B.n] },
      () => { function* g(a = () => 1) { while (true) yield* [a(), yield] } const it = g(); return [it.next(), it.next(5), it.next(), g.length] },
      async () => { const out = []; for await (const x of (async function* () { yield await (async (v) => await v)(1) })()) out.push(x); return out },
      () => { function f() { for (const n of [1, 2]) try { throw n } catch (e) { var e = 5; if (n < 2) continue; function g() { return e } } finally { for (;;) break
        } try { return 0 } finally { return g() } } return [f(), String(f)] },
      () => { let i, sum; const data = { i: 0, sum: 0 }; function f(scope) { with (scope) for (; i < 4; i++) try { sum += i } finally { sum += (() => 1)() } }
        f(new Proxy(data, { has: () => true })); return [data, String(f)] },
      () => { const checkpoint = 1, $hs = 2, check = () => checkpoint + $hs; for (const due of [0]) return check() + due },
      () => { const f = (a, b) => (a, b), g = () => { for (;;) return }; return [f(1, 2), String(f), String(g), new Function('return ' + f)()(3, 4)] },
      () => { for (const line of [1])
          return (() =>
            new Error().stack.split('\n').slice(1, 3).map((frame) => frame.split(':').at(-2)))() },
    ];
    (async () => {
      const results = [];
      for (const block of blocks) results.push([await timeout(60, block, { autoCheck: true }), await block()]);
      console.log(JSON.stringify(results));
    })();`;
  const results = await resultOf(program, { name: 'main.cjs' });
  expect(results).toHaveLength(12);
  for (const [inBlock, direct] of results) expect(inBlock).toEqual(direct);
});
