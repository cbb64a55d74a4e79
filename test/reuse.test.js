// Stopping a block and keeping its worker, and stopping a whole pool.
import { AsyncLocalStorage, AsyncResource, createHook } from 'node:async_hooks';
import { pbkdf2, pbkdf2Sync } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { createPool, Deadline, remote, timeLimited, timeout, timeoutEach, timeoutSync } from 'hardstop';
import { TimeoutError, tryTimeout, withDeadline } from 'hardstop';
import lodash from 'lodash';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { Flag, identity, LONG, never, rejection, spin } from './support/blocks.js';
import { PRELUDE } from './support/prelude.js';
import { resultOf } from './support/scripts.js';

const LIMIT = 0.1;
const newPool = (isolation) => createPool({ isolation, reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0 });

describe.each(['thread', 'process'])('reuseAfterTimeout in a %s', (isolation) => {
  const strategy = newPool(isolation);
  const run = (block) => timeout(LONG, block, { strategy });
  const expire = async (block) => expect((await tryTimeout(LIMIT, block, { strategy })).status).toBe('timeout');
  afterAll(() => strategy.close());

  /** A worker that has no core for a tenth of a second is rightly replaced, so a busy machine gets more than one try. */
  async function keepsWorker(stop, tries = 4) {
    const before = await run(identity);
    await stop();
    return before === (await run(identity)) || (tries > 1 && keepsWorker(stop, tries - 1));
  }

  const storage = new AsyncLocalStorage();
  const cuttable = {
    'a loop': spin,
    'a regular expression': () => /^(a+)+$/.test(`${'a'.repeat(60)}!`),
    "a package's loop": () => lodash.sum({ length: 1e12 }),
    'a loop that reads the clock': () => {
      while (performance.now() > 0);
    },
    'a loop after a timer': () => sleep(1).then(spin),
    'a loop after a file has been read': () => readFile('package.json').then(spin),
    'a chain of microtasks': async () => {
      await turn();
      for (;;) await null;
    },
    'a wait for nothing': never,
    'a loop in AsyncLocalStorage.run': () =>
      storage.run('stale', () => sleep(1).then(() => storage.run('stale', spin))),
    'a loop in an AsyncResource': () => storage.run('stale', () => new AsyncResource('job').runInAsyncScope(spin)),
    'a loop under a deadline of its own': () => withDeadline(0, spin),
  };

  test.each(Object.keys(cuttable))('%s is cut off, and leaves no context or deadline behind', async (name) => {
    expect(await keepsWorker(() => expire(cuttable[name]))).toBe(true);
    const look = () => [storage.getStore(), Deadline.current.expired];
    expect(await run(async () => [look(), await sleep(1).then(look)])).toEqual(Array(2).fill([undefined, false]));
  });

  test.each([
    ['has left a timer', () => (setInterval(() => {}, 1000), spin())],
    ['has left a timer that keeps nothing alive', () => (setTimeout(() => {}, 1e6).unref(), never())],
    ['waits on a timer that keeps nothing alive', () => sleep(1e6, null, { ref: false })],
    ['waits on a shared word', () => Atomics.waitAsync(new Int32Array(new SharedArrayBuffer(4)), 0, 0).value],
    ["is in a timer's callback", () => new Promise(() => setTimeout(spin))],
    ['has left a tick that spins', () => (process.nextTick(spin), spin())],
    ['is in a native call', () => pbkdf2Sync('a', 'b', 5e6, 64, 'sha512')],
    [
      'reads files without end',
      async () => {
        for (;;) await readFile('package.json');
      },
    ],
  ])('a block that %s has its worker replaced', async (_what, block) => {
    expect(await keepsWorker(() => expire(block), 1)).toBe(false);
  });

  test.each([
    ['at once', (work) => work()],
    ['after a timer', (work) => sleep(1).then(work)],
  ])('a block that starts a job %s and is cut off never hears that it has ended', async (_when, begin) => {
    // The first job ends before the cut, and the others while the worker is looked over.
    for (const iterations of [1, 40_000, 160_000]) {
      const controller = new AbortController();
      const stop = remote(() => controller.abort());
      const work = () => {
        pbkdf2('a', 'b', iterations, 64, 'sha512', () => (process.wokeLate = true));
        stop();
        spin();
      };
      await rejection(timeout(LONG, () => begin(work), { strategy, signal: controller.signal }));
      expect(await run(() => process.wokeLate)).toBeUndefined();
    }
  });

  test('a block that has left work behind runs no more, even while the caller is too busy to replace its worker', async () => {
    const program = `${PRELUDE}
      const strategy = h.createPool({ isolation: '${isolation}', reuseAfterTimeout: true, maxWorkers: 1 });
      const controller = new AbortController();
      const stop = h.remote(() => controller.abort());
      const block = () => new Promise(() => {
        setTimeout(() => fs.writeFileSync('woke', ''), 1500);
        stop();
      });
      await h.tryTimeout(60, block, { strategy, signal: controller.signal });
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2000);
      print(fs.existsSync('woke'));`;
    expect(await resultOf(program)).toBe(false);
  });

  describe('with a connection from setup', () => {
    /** `heard` is told of each question. Only Bob's is answered, and so is any that came before it on the same connection. */
    async function connectedPool(heard) {
      const server = createServer((socket) => {
        const questions = [];
        socket.on('error', () => {}).setEncoding('utf8');
        socket.on('data', (question) => {
          heard?.(questions.push(question));
          if (question === 'bob') socket.write(`to ${questions[0]}`);
        });
      });
      const { port } = await once(server.listen(0, '127.0.0.1'), 'listening').then(() => server.address());
      const setup = () => once((process.connection = connect(port, '127.0.0.1').setEncoding('utf8')), 'connect');
      const pool = createPool({ isolation, reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0, setup });
      onTestFinished(() => pool.close({ force: true }).then(() => void server.close()));
      return pool;
    }
    const ask = (question) => (process.connection.write(question), once(process.connection, 'data'));

    test.each([
      ['waits for an answer', () => ask('alice')],
      ['has asked, and is cut off', () => (ask('alice'), spin())],
      ['has only written, which Node does at once', () => (process.connection.write('alice'), spin())],
    ])('a block that %s leaves that answer to no other call', async (_what, block) => {
      const controller = new AbortController();
      const strategy = await connectedPool(() => controller.abort());
      await rejection(timeout(LONG, block, { strategy, signal: controller.signal }));
      expect(await timeout(LONG, () => ask('bob'), { strategy })).toEqual(['to bob']);
    });
  });

  describe('with an unreferenced timer from setup', () => {
    /** Its timer wakes those who wait, once the gate is open. */
    function batchingPool() {
      function setup() {
        const batch = (process.batch = { isOpen: false, waiting: [] });
        setInterval(() => batch.isOpen && batch.waiting.splice(0).forEach((wake) => wake()), 5).unref();
      }
      const pool = createPool({ isolation, reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0, setup });
      onTestFinished(() => pool.close({ force: true }));
      return pool;
    }
    const nextBatch = () => new Promise((resolve) => process.batch.waiting.push(resolve));

    test('a block that waits for it is not woken in the next call', async () => {
      const strategy = batchingPool();
      await rejection(timeout(LIMIT, () => nextBatch().then(() => (process.ranLate = true)), { strategy }));
      const next = () => ((process.batch.isOpen = true), nextBatch().then(() => process.ranLate));
      expect(await timeout(LONG, next, { strategy })).toBeUndefined();
    });

    test('a block that only computes still keeps its worker', async () => {
      const strategy = batchingPool();
      const ids = [];
      for (let round = 0; round < 5; round++) {
        await rejection(timeout(LIMIT, spin, { strategy }));
        ids.push(await timeout(LONG, identity, { strategy }));
      }
      expect(new Set(ids).size).toBeLessThan(5);
    });
  });

  test("the block's microtasks never run", async () => {
    const ran = () => (process.ranLate = true);
    expect(await keepsWorker(() => expire(() => (Promise.resolve().then(ran), spin())))).toBe(true);
    expect(await run(() => process.ranLate)).toBeUndefined();
  });

  test('its changes to what it captured, to globals and to the environment are gone', async () => {
    const state = { seen: [], map: new Map() };
    const work = (isHostile) => {
      const before = [state.seen.length, state.map.size, globalThis.leak, process.env.LEAK, Error.stackTraceLimit > 0];
      state.map.set(state.seen.push(1), 1);
      if (!isHostile) return before;
      globalThis.leak = process.env.LEAK = 'leak';
      Error.stackTraceLimit = 0;
      spin();
    };
    const call = (isHostile) => tryTimeout(isHostile ? LIMIT : LONG, () => work(isHostile), { strategy });
    for (let round = 0; round < 3; round++) {
      expect(await keepsWorker(() => call(true))).toBe(true);
      expect((await call(false)).value).toEqual([0, 0, undefined, undefined, true]);
    }
  });

  test('a timeLimited function starts afresh, as in a new worker', async () => {
    const seen = [];
    const work = (isHostile) => {
      seen.push(1);
      if (!isHostile) return [seen.length, process.env.LEAK];
      process.env.LEAK = 'leak';
      spin();
    };
    const limited = timeLimited(1, work, { strategy });
    const stopAndLook = async () => {
      await rejection(limited(true));
      expect(await limited(false)).toEqual([1, undefined]);
    };
    expect(await keepsWorker(stopAndLook)).toBe(true);
  });

  test('an abort keeps the worker, and so does leaving a timeoutEach', async () => {
    const abort = () => {
      const controller = new AbortController();
      const started = remote(() => controller.abort());
      return rejection(timeout(LONG, () => (started(), spin()), { strategy, signal: controller.signal }));
    };
    function* count() {
      for (let n = 0; ; n++) yield n;
    }
    const leave = async () => {
      for await (const n of timeoutEach(LONG, count, { strategy })) if (n === 5) break;
    };
    expect([await keepsWorker(abort), await keepsWorker(leave)]).toEqual([true, true]);
  });

  test('a block that prints without end never spoils the output of the next', async () => {
    const program = `
      import { createPool, timeout, tryTimeout } from 'hardstop';
      const strategy = createPool({ isolation: '${isolation}', reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0 });
      let heard = 0;
      const { write } = process.stdout;
      process.stdout.write = (text) => ((heard += String(text).split('next').length - 1), true);
      for (let round = 0; round < 10; round++) {
        await tryTimeout(0.02, () => { for (let n = 0; ; n++) if (n % 2000 === 0) console.log(n); }, { strategy });
        await timeout(60, () => console.log('next'), { strategy });
      }
      await strategy.close();
      write.call(process.stdout, heard + '\\n');`;
    expect(await resultOf(program)).toBe(10);
  });
});

test('a blocking call keeps its worker too', async () => {
  const strategy = newPool('thread');
  const ids = Array.from({ length: 5 }, () => {
    expect(() => timeoutSync(0.02, spin, { strategy })).toThrow(TimeoutError);
    return timeoutSync(LONG, identity, { strategy });
  });
  expect(new Set(ids).size).toBeLessThan(5);
  await strategy.close();
});

test('a block that is stopped just before its first line does not run in the next call', async () => {
  const [OPEN, SHUT] = [0, 1];
  const gate = new Int32Array(new SharedArrayBuffer(4));
  const arrivals = new Flag();
  // A block gets its async context after its clock has started. Waiting there is like losing the core at that moment.
  const waitAtGate = () => Atomics.load(gate, 0) === SHUT && (arrivals.raise(), Atomics.wait(gate, 0, SHUT));
  const setup = () => void createHook({ init: (_, type) => type === 'hardstop' && waitAtGate() }).enable();
  const strategy = createPool({ reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0, setup });
  for (let round = 1; round <= 3; round++) {
    expect((await tryTimeout(0.01, spin, { strategy })).status).toBe('timeout');
    Atomics.store(gate, 0, SHUT);
    const controller = new AbortController();
    const call = tryTimeout(LONG, spin, { strategy, signal: controller.signal });
    await arrivals.raised(round);
    controller.abort('stopped');
    expect((await call).error).toBe('stopped');
    Atomics.store(gate, 0, OPEN);
    Atomics.notify(gate, 0);
    expect(await timeout(20, () => round, { strategy })).toBe(round);
  }
  await strategy.close();
});

test('a thread that is slow to cut its block off is replaced, and Node does not abort', async () => {
  const program = `${PRELUDE}
    import { AsyncResource, createHook } from 'node:async_hooks';
    const strategy = h.createPool({ reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0 });
    let hasEnded = false;
    process.once('worker', (worker) => worker.once('exit', () => (hasEnded = true)));
    const busyFor = (ms) => { for (const end = Date.now() + ms; Date.now() < end;); };
    function block() {
      const resource = new AsyncResource('job');
      // Only the interrupt makes promises. Waiting there is like losing the core at that moment.
      const stall = () => {
        // No later interrupt will cut the block off, and so tidy up by chance.
        if (!process.hasUncaughtExceptionCaptureCallback()) process.setUncaughtExceptionCaptureCallback(() => {});
        busyFor(250);
      };
      createHook({ init: (_, type) => type === 'PROMISE' && stall() }).enable();
      for (;;) resource.runInAsyncScope(() => busyFor(5));
    }
    const { status } = await h.tryTimeout(0.1, block, { strategy });
    await until(() => hasEnded);
    print([status, await h.timeout(60, () => 'served', { strategy })]);`;
  expect(await resultOf(program)).toEqual(['timeout', 'served']);
});

// Node's one termination at exit may be lost in the cut's interrupt. That is rare, so this looks at what leads to it.
test('an exit waits for a cut that is under way, although the block has logged since it was asked for', async () => {
  const program = `${PRELUDE}
    import { Session } from 'node:inspector';
    const strategy = h.createPool({ reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0 });
    const [STARTED, ASKED, LOGGED, STEPS] = [0, 1, 2, 3];
    const words = new Int32Array(new SharedArrayBuffer(16));
    const raise = (word) => (Atomics.add(words, word, 1), Atomics.notify(words, word));
    const { post } = Session.prototype;
    Session.prototype.post = function (method, ...rest) {
      if (method === 'NodeWorker.sendMessageToWorker') raise(ASKED), Atomics.wait(words, LOGGED, 0);
      return post.call(this, method, ...rest);
    };
    function block() {
      const numbers = Float64Array.from({ length: 200_000 }, Math.random);
      raise(STARTED);
      Atomics.wait(words, ASKED, 0);
      console.log('still here');
      raise(LOGGED);
      // No interrupt comes until this is done.
      numbers.sort();
      for (;;) raise(STEPS);
    }
    const controller = new AbortController();
    const call = h.tryTimeout(60, block, { strategy, signal: controller.signal });
    await until(() => Atomics.load(words, STARTED));
    controller.abort();
    await call;
    const goesOn = () => Atomics.wait(words, STEPS, Atomics.load(words, STEPS), 200) !== 'timed-out';
    process.on('exit', () => print({ logged: Atomics.load(words, LOGGED), goesOn: goesOn() }));
    process.exit();`;
  expect(await resultOf(program)).toEqual({ logged: 1, goesOn: false });
});

test('a thread cannot cut off a thread of its own, and says so', async () => {
  await expect(timeout(LONG, () => void newPool('thread'))).rejects.toThrow(/another thread.*isolation: 'process'/);
});

describe.each(['thread', 'process'])('close({ force: true }) of %s workers', (isolation) => {
  test('rejects running, starting and queued calls, even after a gentle close', async () => {
    const strategy = createPool({ isolation, maxWorkers: 2, spareWorkers: 0 });
    const calls = [];
    await new Promise((resolve) => {
      const started = remote(resolve);
      calls.push(rejection(timeout(LONG, () => (started(), spin()), { strategy })));
    });
    calls.push(rejection(timeout(LONG, spin, { strategy })), rejection(timeout(LONG, spin, { strategy })));
    await Promise.all([strategy.close(), strategy.close({ force: true })]);
    expect((await Promise.all(calls)).map(({ code }) => code)).toEqual(Array(3).fill('ERR_POOL_CLOSED'));
    expect(strategy.stats).toEqual({ workers: 0, busy: 0, queued: 0 });
  });
});

test('force must be a boolean, but close may still be a listener', async () => {
  const pool = createPool();
  expect(() => pool.close({ force: 'yes' })).toThrow(/force must be true or false/);
  await expect(pool.close('SIGTERM')).resolves.toBeUndefined();
});
