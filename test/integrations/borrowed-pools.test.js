import { describe, expect, test } from 'vitest';
import { resultOf } from '../support/scripts.js';

const TASKS = `
  export default (n) => n * 2;
  export async function hold(word) {
    while (Atomics.load(word, 0) === 0) await new Promise((resolve) => setTimeout(resolve, 2));
    return 'held';
  }
  export function tidy() {}
`;

const POOLS = {
  piscina: 'Piscina',
  'piscina5-early': 'Piscina',
  piscina4: 'Piscina',
  tinypool: 'Tinypool',
  tinypool1: 'Tinypool',
};

/**
 * Runs `body` in a program that has a pool of one thread, unless `options` say otherwise, and gives what it returns.
 * The pool is left open, so a task that was never ended would keep the program from ending.
 */
function withPool(name, options, body) {
  const source = `
    import { fileURLToPath } from 'node:url';
    import { remote, subscribe, timeout } from 'hardstop';
    import { fromPool } from 'hardstop/piscina';
    import { ${POOLS[name]} as Pool } from '${name}';

    const filename = fileURLToPath(new URL('tasks.mjs', import.meta.url));
    const pool = new Pool({ filename, minThreads: 1, maxThreads: 1, ...${JSON.stringify(options)} });
    const strategy = fromPool(pool);
    const call = (block, options) => timeout(3600, block, { strategy, ...options });
    const outcome = (promise) => promise.catch((error) => error.code ?? error.message);
    const newWord = () => new Int32Array(new SharedArrayBuffer(4));

    /** Resolves once the block has its thread. The block goes on when told to. */
    async function begin(rest, options) {
      const word = newWord();
      let ended;
      await new Promise((resolve, reject) => {
        const started = remote(resolve);
        ended = call(() => (started(), Atomics.wait(word, 0, 0), rest()), options);
        ended.catch(reject);
      });
      return { ended: outcome(ended), goOn: () => (Atomics.store(word, 0, 1), Atomics.notify(word, 0)) };
    }
    const spin = () => { for (;;); };
    const expire = () => outcome(timeout(0.05, spin, { strategy }));

    const result = await (async () => { ${body} })();
    console.log(JSON.stringify(result));
  `;
  return resultOf(source, { files: { 'tasks.mjs': TASKS }, limit: 60 });
}

describe.each(Object.keys(POOLS))('%s', (name) => {
  const isTinypool = POOLS[name] === 'Tinypool';
  const isPiscina5 = name === 'piscina' || name === 'piscina5-early';
  const rows = (...options) => options.map((each) => [JSON.stringify(each), each]);
  const withoutAtomics = isPiscina5 ? { atomics: 'disabled' } : { useAtomics: false };
  const ownOptions = [
    withoutAtomics,
    ...(isPiscina5 ? [{ atomics: 'async' }] : []),
    ...(isTinypool ? [{ isolateWorkers: true }, { maxMemoryLimitBeforeRecycle: 1 }] : []),
  ];

  test.each(rows({}, { maxQueue: 'auto' }, { idleTimeout: 60_000 }, { concurrentTasksPerWorker: 2 }, ...ownOptions))(
    "with minThreads: 0, the application's queued task runs after an expiry: %s",
    async (_, options) => {
      const body = `
      return [...(await Promise.all([expire(), pool.run(21)])), pool.options.minThreads];`;
      expect(await withPool(name, { minThreads: 0, ...options }, body)).toEqual(['ERR_TIMEOUT', 42, 0]);
    },
  );

  test('a queued task does not wait for another thread after an abort', async () => {
    const body = `
      const word = newWord();
      const held = pool.run(word, { name: 'hold' });
      const controller = new AbortController();
      const { ended } = await begin(spin, { signal: controller.signal });
      const own = pool.run(21);
      controller.abort(new Error('no longer wanted'));
      const results = [await ended, await own];
      Atomics.store(word, 0, 1);
      return [...results, await held];`;
    expect(await withPool(name, { maxThreads: 2 }, body)).toEqual(['no longer wanted', 42, 'held']);
  });

  test('a queued task that has a signal runs after an expiry', async () => {
    const body = `return Promise.all([expire(), pool.run(21, { signal: new AbortController().signal })]);`;
    expect(await withPool(name, { minThreads: 0 }, body)).toEqual(['ERR_TIMEOUT', 42]);
  });

  test('a call that gives up while it waits for a shared thread to empty does no harm', async () => {
    const body = `
      const [first, second] = [newWord(), newWord()];
      const held = [first, second].map((word) => pool.run(word, { name: 'hold' }));
      const controller = new AbortController();
      const retired = new Promise((resolve) => subscribe(({ state }) => state === 'retired' && resolve()));
      const waiting = outcome(call(() => 1, { signal: controller.signal }));
      Atomics.store(first, 0, 1);
      await held[0];
      controller.abort(new Error('no longer wanted'));
      await retired;
      Atomics.store(second, 0, 1);
      return [await waiting, await held[1], await call(() => 2)];`;
    expect(await withPool(name, { concurrentTasksPerWorker: 2 }, body)).toEqual(['no longer wanted', 'held', 2]);
  });

  test('destroying the pool fails the running call, and leaves no thread', async () => {
    const body = `
      const { ended } = await begin(spin);
      const own = outcome(pool.run(21));
      await pool.destroy();
      return [await ended, await own, pool.threads.length];`;
    expect(await withPool(name, { minThreads: 0 }, body)).toEqual(['ERR_WORKER_EXIT', 'Terminating worker thread', 0]);
  });

  // That release starts no thread while it has a queue, whichever task has crashed.
  test.skipIf(name === 'piscina5-early')(
    'a full queue runs after a block has used up the memory of its thread',
    async () => {
      const body = `
      const { ended, goOn } = await begin(() => { for (let list = null; ; ) list = { list, text: 'x' + Math.random() }; });
      const own = pool.run(21);
      goOn();
      return [await ended, await own, pool.options.maxQueue];`;
      const options = { minThreads: 0, maxQueue: 1, resourceLimits: { maxOldGenerationSizeMb: 64 } };
      expect(await withPool(name, options, body)).toEqual(['ERR_WORKER_OUT_OF_MEMORY', 42, 1]);
    },
  );

  test.each(rows({}, { minThreads: 0 }, { concurrentTasksPerWorker: 2 }, ...ownOptions))(
    'with maxQueue: 0, a call runs however the one before it ended: %s',
    async (_, options) => {
      const body = `
        return [
          await outcome(call(() => 1)),
          await outcome(call(() => Promise.reject(new Error('thrown')))),
          await expire(),
          await expire(),
          await outcome(call(() => (setInterval(() => {}, 1), 'left a timer'))),
          await outcome(call(() => 2)),
        ];`;
      const expected = [1, 'thrown', 'ERR_TIMEOUT', 'ERR_TIMEOUT', 'left a timer', 2];
      expect(await withPool(name, { maxQueue: 0, ...options }, body)).toEqual(expected);
    },
  );

  test("with maxQueue: 0, calls and the application's tasks can take turns", async () => {
    const body = `
      const results = [];
      for (let n = 0; n < 20; n++) results.push(await outcome(pool.run(await call(() => n))));
      return results;`;
    expect(await withPool(name, { maxQueue: 0 }, body)).toEqual(Array.from({ length: 20 }, (_, n) => n * 2));
  });

  test('with maxQueue: 0, many calls share the thread that the application leaves free', async () => {
    const body = `
      const word = newWord();
      const held = pool.run(word, { name: 'hold' });
      const results = await Promise.all(Array.from({ length: 250 }, (_, n) => outcome(call(() => n))));
      Atomics.store(word, 0, 1);
      return [...results, await held];`;
    const options = { minThreads: 2, maxThreads: 2, maxQueue: 0 };
    expect(await withPool(name, options, body)).toEqual([...Array(250).keys(), 'held']);
  });

  // That release goes on to run the tasks that it refuses, so its thread is not free when it should be.
  test.skipIf(name === 'piscina5-early')(
    "a pool that the application's own tasks have filled refuses a call, and later takes one",
    async () => {
      const body = `
      await call(() => 1);
      const word = newWord();
      const held = pool.run(word, { name: 'hold' });
      const refused = await call(() => 2).catch((error) => error.code + ': ' + error.message);
      Atomics.store(word, 0, 1);
      return [refused, await outcome(held), await call(() => 3)];`;
      const refusal = expect.stringMatching(/^ERR_WORKER_START: .*No task queue available/);
      expect(await withPool(name, { maxQueue: 0 }, body)).toEqual([refusal, 'held', 3]);
    },
  );

  test("calls that gave up waiting leave the pool's queue", async () => {
    const body = `
      const word = newWord();
      const held = pool.run(word, { name: 'hold' });
      const gaveUp = [];
      for (let n = 0; n < 3; n++) gaveUp.push(await outcome(call(() => n, { waitTimeout: 0.01 })));
      while (pool.queueSize > 0) await new Promise((resolve) => setTimeout(resolve, 2));
      const own = outcome(pool.run(21));
      Atomics.store(word, 0, 1);
      return [...gaveUp, await held, await own];`;
    expect(await withPool(name, { maxQueue: 1 }, body)).toEqual([...Array(3).fill('ERR_TIMEOUT'), 'held', 42]);
  });

  test.runIf(isTinypool)('a teardown does not keep an expired block running', async () => {
    const body = `
      const exited = new Promise((resolve) => pool.threads[0].once('exit', () => resolve('exited')));
      return [await expire(), await exited, await call(() => 1)];`;
    expect(await withPool(name, { teardown: 'tidy' }, body)).toEqual(['ERR_TIMEOUT', 'exited', 1]);
  });
});

test('a call that gives up does no harm to a pool whose queue throws when it lacks a task', async () => {
  const body = `
    const tasks = [];
    const taskQueue = {
      get size() { return tasks.length; },
      push: (task) => tasks.push(task),
      shift: () => tasks.shift(),
      remove() { throw new Error('not in the queue'); },
    };
    const strict = new Pool({ filename, minThreads: 1, maxThreads: 1, taskQueue });
    const word = newWord();
    const held = strict.run(word, { name: 'hold' });
    const retired = new Promise((resolve) => subscribe(({ state }) => state === 'retired' && resolve()));
    const gaveUp = await outcome(call(() => 1, { strategy: fromPool(strict), waitTimeout: 0.01 }));
    await retired;
    Atomics.store(word, 0, 1);
    return [gaveUp, await held, await strict.run(21)];`;
  expect(await withPool('piscina', {}, body)).toEqual(['ERR_TIMEOUT', 'held', 42]);
});

test.each([
  ['piscina2', '{}', /needs Piscina 3 or later.*upgrade piscina/],
  ['tinypool1', "{ runtime: 'child_process' }", /runtime must be 'worker_threads'.*createPool/],
])('fromPool says why it cannot use %s with %s', async (name, options, message) => {
  const source = `
    import { fromPool } from 'hardstop/piscina';
    import Pool from '${name}';
    try {
      fromPool(new Pool({ minThreads: 0, ...${options} }));
    } catch (error) {
      console.log(JSON.stringify([error.name, error.message]));
    }`;
  expect(await resultOf(source)).toEqual(['TypeError', expect.stringMatching(message)]);
});
