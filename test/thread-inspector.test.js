// The inspector session through which the main thread reaches the others.
import { describe, expect, test } from 'vitest';
import { PRELUDE } from './support/prelude.js';
import { resultOf } from './support/scripts.js';

// Node crashes if a thread ends while a new session is told of it. That is rare, so this looks at what leads to it.
test.each([
  ['its own', 'h.createPool({ maxWorkers: 1, spareWorkers: 0 })'],
  ['a borrowed', 'fromPool(new Piscina({ minThreads: 1, maxThreads: 1 }))'],
])('cuts share one session, which waits for %s thread that has just been terminated', async (_, makePool) => {
  const { sessions, wasEarly } = await resultOf(`${PRELUDE}
    import { fromPool } from 'hardstop/piscina';
    import { Piscina } from 'piscina';
    import { Session } from 'node:inspector';
    const seen = { sessions: 0, wasEarly: false };
    let hasEnded = false;
    process.on('worker', (worker) => worker.once('exit', () => (hasEnded = true)));
    let stoppedAt;
    const { post } = Session.prototype;
    Session.prototype.post = function (method, ...rest) {
      if (method === 'NodeWorker.enable' && seen.sessions++ === 0)
        seen.wasEarly = !hasEnded && performance.now() - stoppedAt < 50;
      return post.call(this, method, ...rest);
    };

    const plain = ${makePool};
    const reusing = h.createPool({ maxWorkers: 2, spareWorkers: 0, reuseAfterTimeout: true });
    const running = new Int32Array(new SharedArrayBuffer(4));
    const controllers = Array.from({ length: 3 }, () => new AbortController());
    const hold = () => { Atomics.add(running, 0, 1); for (;;); };
    const calls = [plain, reusing, reusing].map((strategy, n) => h.timeout(60, hold, { strategy, signal: controllers[n].signal }));
    while (Atomics.load(running, 0) < calls.length) await new Promise(setImmediate);
    hasEnded = false;
    stoppedAt = performance.now();
    for (const controller of controllers) controller.abort();
    await Promise.allSettled(calls);
    // Closing the pool could end its workers before they had been cut. This waits for one of them.
    await h.timeout(60, () => 1, { strategy: reusing });
    print(seen);`);
  // On an overloaded machine both cuts may be given up before any session is opened.
  expect(sessions).toBeLessThanOrEqual(1);
  expect(wasEarly).toBe(false);
});

describe('a thread that must pause to rebuild a value is not held by the session', () => {
  // The worker makes an instance by running the package's own constructor, up to a pause before its first statement.
  const files = {
    'node_modules/bank/index.js': `exports.Account = class {
      #balance;
      constructor(balance, fee = 1) { this.#balance = Math.abs(balance) + fee; }
      get balance() { return this.#balance; }
    }`,
  };
  const program = `${PRELUDE}
    import { Account } from 'bank';
    const account = new Account(4);
    const read = () => account.balance;
    const reusing = h.createPool({ maxWorkers: 1, spareWorkers: 0, reuseAfterTimeout: true });
    const expire = (options) => h.tryTimeout(0.02, () => { for (;;); }, options);`;

  test.each([
    ['of a cut', 'await expire({ strategy: reusing }); print(await h.timeout(60, read, { strategy: reusing }))'],
    ['of a trace', 'await expire({ trace: true }); print(await h.timeout(60, read))'],
    [
      'while the caller is blocked',
      'await expire({ strategy: reusing }); print(h.timeoutSync(60, read, { strategy: reusing }))',
    ],
    [
      'while cuts keep coming',
      `let balance;
      const cutting = (async () => { while (!balance) await expire({ strategy: reusing }); })();
      await expire({ strategy: reusing });
      balance = await h.timeout(60, read);
      await cutting;
      print(balance)`,
    ],
  ])('%s', async (_, steps) => {
    expect(await resultOf(`${program}\n${steps}`, { files })).toBe(5);
  });
});
