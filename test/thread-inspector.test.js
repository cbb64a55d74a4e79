// Inspector sessions that reach from one thread into another.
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

// The worker makes an instance by running the package's own constructor, up to a pause before its first statement.
const files = {
  'node_modules/bank/index.js': `exports.Account = class {
    #balance;
    constructor(balance, fee = 1) { this.#balance = Math.abs(balance) + fee; }
    get balance() { return this.#balance; }
  }`,
};
const PAUSING = `${PRELUDE}
  import { Account } from 'bank';
  const account = new Account(4);
  const read = () => account.balance;
  const reusing = h.createPool({ maxWorkers: 1, spareWorkers: 0, reuseAfterTimeout: true });
  const expire = (options) => h.tryTimeout(0.02, () => { for (;;); }, options);`;

describe('a thread that must pause to rebuild a value is not held by the session', () => {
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
    expect(await resultOf(`${PAUSING}\n${steps}`, { files })).toBe(5);
  });
});

test('nor is it held by a debugger that has attached to every thread, as an editor does', async () => {
  const steps = `
    import { Session } from 'node:inspector';
    const editor = new Session();
    editor.connect();
    editor.post('NodeWorker.enable', { waitForDebuggerOnStart: false });
    print([await h.timeout(60, read), h.timeoutSync(60, read)]);`;
  const options = { files, flags: ['--inspect=127.0.0.1:0'], allowStderr: true };
  expect(await resultOf(PAUSING + steps, options)).toEqual([5, 5]);
});

test('an exit lets go of a thread that such a debugger holds just then', async () => {
  // A field's initialiser runs before the pause. In a worker, this one tells the main thread, which exits once the pause is on.
  const files = {
    'node_modules/bank/index.js': `const { getEnvironmentData, isMainThread } = require('node:worker_threads');
      const announce = (word) => isMainThread || (Atomics.store(word, 0, 1), Atomics.notify(word, 0));
      exports.Account = class { #announced = announce(getEnvironmentData('word')); constructor() { this.balance = 5; } }`,
  };
  const program = `${PRELUDE}
    import { Session } from 'node:inspector';
    import { setEnvironmentData } from 'node:worker_threads';
    import { Account } from 'bank';
    const word = new Int32Array(new SharedArrayBuffer(4));
    setEnvironmentData('word', word);
    const editor = new Session();
    editor.connect();
    editor.post('NodeWorker.enable', { waitForDebuggerOnStart: false });
    await h.timeout(60, () => 1);
    const account = new Account();
    h.timeout(60, () => account);
    await Atomics.waitAsync(word, 0, 0).value;
    Atomics.wait(word, 0, 1, 300);
    print('exiting');
    process.exit();`;
  expect(await resultOf(program, { files, flags: ['--inspect=127.0.0.1:0'], allowStderr: true, limit: 15 })).toBe(
    'exiting',
  );
});

test.each(['production', 'test'])(
  'a thread that runs out of memory while its debugger is still on ends alone, under NODE_ENV=%s',
  async (NODE_ENV) => {
    const steps = `
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0, memoryMb: 64 });
      const overrun = () => { for (let list = read(); ; ) list = { list }; };
      for (const n of [1, 2]) await h.timeout(60, read, { strategy });
      print((await h.tryTimeout(60, overrun, { strategy })).error.code);`;
    expect(await resultOf(PAUSING + steps, { files, env: { NODE_ENV } })).toBe('ERR_WORKER_OUT_OF_MEMORY');
  },
);

test("a call that must pause the main thread is not held by an agent's idle session", async () => {
  const program = `${PRELUDE}
    import { Worker as Agent } from 'node:worker_threads';
    const agent = new Agent(\`
      const session = new (require('node:inspector').Session)();
      session.connectToMainThread();
      session.post('Runtime.enable', () => require('node:worker_threads').parentPort.postMessage('attached'));
      setInterval(() => {}, 1000);\`, { eval: true });
    await new Promise((resolve) => agent.once('message', resolve));
    let runs = 0;
    class Cart {
      constructor(price) { this.price = price; }
      total = (count = 2) => (runs++, this.price * count);
    }
    const totals = [];
    for (const { total } of [new Cart(1), new Cart(2), new Cart(3)]) totals.push(await h.timeout(60, () => total()));
    await agent.terminate();
    print({ totals, runs });`;
  // Node may still be letting go of the agent's session, and then says so.
  expect(await resultOf(program, { allowStderr: true })).toEqual({ totals: [2, 4, 6], runs: 0 });
});

test('a call works beside a session that has enabled the runtime, as every debugger does', async () => {
  const program = `${PRELUDE}
    import { Session } from 'node:inspector';
    const session = new Session();
    session.connect();
    session.post('Runtime.enable');
    let count = 0;
    const counts = [];
    for (; count < 3; count++) counts.push(await h.timeout(60, () => count));
    print(counts);`;
  expect(await resultOf(program)).toEqual([0, 1, 2]);
});
