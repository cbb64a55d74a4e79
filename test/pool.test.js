import { configure, createPool, timeout, timeoutSync, withDeadline } from 'hardstop';
import { collectEvents } from 'hardstop/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Flag, LONG, rejection, spin, until } from './support/blocks.js';
import { PRELUDE } from './support/prelude.js';
import { resultOf } from './support/scripts.js';
import { listen } from './support/http.js';

const workerId = () => `${process.pid}/${process.getBuiltinModule('node:worker_threads').threadId}`;

function open(options) {
  const pool = createPool(options);
  onTestFinished(() => pool.close());
  return { pool, run: (block, more) => timeout(LONG, block, { strategy: pool, ...more }) };
}

describe.each(['thread', 'process'])('a %s pool', (isolation) => {
  test('starts nothing until it is warmed, and keeps a spare beside the busy workers', async () => {
    const { pool, run } = open({ isolation, maxWorkers: 1 });
    expect(pool.stats).toEqual({ workers: 0, busy: 0, queued: 0 });
    await pool.warm();
    expect(pool.stats.workers).toBe(1);
    const controller = new AbortController();
    const calls = [1, 2].map(() => rejection(run(spin, { signal: controller.signal })));
    await until(() => pool.stats.workers === 2);
    expect(pool.stats).toEqual({ workers: 2, busy: 1, queued: 1 });
    controller.abort();
    await Promise.all(calls);
  });

  test('close() lets running calls finish, and rejects queued and later ones', async () => {
    const { pool, run } = open({ isolation, maxWorkers: 1, maxQueue: 1 });
    const running = run(() => new Promise((resolve) => setTimeout(resolve, 20, 'finished')));
    const queued = rejection(run(() => 1));
    await expect(run(() => 1)).rejects.toMatchObject({ name: 'WorkerError', code: 'ERR_POOL_FULL' });
    await pool[Symbol.asyncDispose]();
    expect([await running, (await queued).code, pool.stats.workers]).toEqual(['finished', 'ERR_POOL_CLOSED', 0]);
    await expect(run(() => 1)).rejects.toMatchObject({ code: 'ERR_POOL_CLOSED' });
  });

  test('runs setup once in each worker, and replaces a worker after maxCallsPerWorker', async () => {
    const start = 10;
    const setup = async () => void (globalThis.uses = (globalThis.uses ?? 0) + (await start));
    const { run } = open({ isolation, maxWorkers: 1, spareWorkers: 0, maxCallsPerWorker: 2, setup });
    const seen = [];
    for (let call = 0; call < 4; call++) seen.push(await run(() => [workerId(), ++globalThis.uses]));
    expect(seen.map(([, uses]) => uses)).toEqual([11, 12, 11, 12]);
    expect(new Set(seen.map(([id]) => id)).size).toBe(2);
  });

  test('retires idle workers, and starts again when it is needed', async () => {
    const { pool, run } = open({ isolation, idleTimeout: 0.05 });
    const first = await run(workerId);
    await until(() => pool.stats.workers === 0);
    expect(await run(workerId)).not.toBe(first);
  });

  test('passes env and execArgv', async () => {
    const { run } = open({ isolation, env: { ONLY: 'this' }, execArgv: ['--no-deprecation'] });
    expect(await run(() => [process.env.ONLY, process.env.PATH, process.execArgv])).toEqual([
      'this',
      undefined,
      ['--no-deprecation'],
    ]);
  });

  test.each([
    ['setup', { setup: () => Promise.reject(new Error('no licence')) }, { cause: new Error('no licence') }],
    ['preload', { execArgv: ['--require', '/no/such/preload.cjs'] }, { cause: expect.any(Error) }],
  ])('a failing %s rejects the calls, and is not tried for ever', async (_name, options, fields) => {
    const { pool, run } = open({ isolation, ...options });
    const errors = await Promise.all([1, 2, 3].map(() => rejection(run(() => 1))));
    for (const error of errors) expect(error).toMatchObject({ code: 'ERR_WORKER_START', ...fields });
    await expect(pool.warm()).rejects.toMatchObject({ code: 'ERR_WORKER_START' });
    await until(() => pool.stats.workers === 0);
  });

  test('trace tells where the block was', async () => {
    const { pool } = open({ isolation });
    function matchForEver() {
      return /^(a+)+$/.test(`${'a'.repeat(60)}!`);
    }
    // On a busy machine the answer may miss its bound, and the call rejects without it.
    let error;
    do error = await rejection(timeout(0.1, () => matchForEver(), { strategy: pool, trace: true }));
    while (!error.blockStack?.includes('matchForEver'));
    expect(error.blockStack).toMatch(/at matchForEver \(.*pool\.test\.js:\d+:\d+\)/);
    expect((await rejection(timeout(0.01, spin, { strategy: pool }))).blockStack).toBeUndefined();
  });
});

test('waitTimeout and an enclosing deadline end the wait for a worker', async () => {
  const { pool, run } = open({ maxWorkers: 1 });
  const gate = new Flag();
  const running = run(() => gate.block(), { waitTimeout: 0 });
  await expect(run(spin, { waitTimeout: 0.01 })).rejects.toMatchObject({
    code: 'ERR_TIMEOUT',
    phase: 'waiting',
    allowed: 0.01,
  });
  await expect(withDeadline(0.02, () => run(spin))).rejects.toMatchObject({ phase: 'waiting', allowed: 0.02 });
  expect(pool.stats.queued).toBe(0);
  gate.raise();
  await running;
});

test('a block that names its own full pool does not wait for itself', async () => {
  const { pool, run } = open({ maxWorkers: 1 });
  expect(await run(() => timeout(LONG, () => 'inner', { strategy: pool }))).toBe('inner');
});

test('a blocked caller hears of a failing setup, an exit and a stray error', () => {
  const { pool } = open({ setup: () => JSON.parse('{') });
  expect(() => timeoutSync(LONG, () => 1, { strategy: pool })).toThrow(
    expect.objectContaining({ code: 'ERR_WORKER_START' }),
  );
  expect(() => timeoutSync(LONG, () => process.exit(2))).toThrow(expect.objectContaining({ exitCode: 2 }));
  expect(() => timeoutSync(LONG, () => new Promise(() => setTimeout(() => JSON.parse('{'))))).toThrow(/uncaught error/);
  expect(() => timeoutSync(LONG, () => void Promise.reject(new Error('stray')))).toThrow(/unhandled rejection: stray/);
});

test('a worker whose leftovers end is used again; one whose leftovers go on is killed', async () => {
  const { pool, run } = open({ maxWorkers: 1, spareWorkers: 0 });
  const events = collectEvents();
  const fired = new Flag();
  await run(() => void setTimeout(() => fired.raise(), 1));
  await fired.raised();
  await run(() => void setInterval(() => {}, 1));
  await until(() => events.some(({ state, reason }) => state === 'killed' && reason === 'leftovers'));
  events.stop();
  expect(pool.stats.busy).toBe(0);
});

test('a block that has left a file being read has its worker set aside', async () => {
  const program = `${PRELUDE}
    const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
    execSync('mkfifo slow');
    const leave = () => void fs.readFile('slow', () => {});
    const workerOf = (block) => h.timeout(60, () => (block?.(), process.getBuiltinModule('node:worker_threads').threadId), { strategy });
    const ids = [await workerOf(leave), await workerOf()];
    fs.writeFileSync('slow', '');
    print(new Set(ids).size);`;
  expect(await resultOf(program)).toBe(2);
});

test('a finished fetch does not cost a worker', async () => {
  const { run } = open({ maxWorkers: 1, spareWorkers: 0 });
  const url = await listen((_request, response) => response.end('ok'));
  const ids = [];
  for (let call = 0; call < 6; call++) ids.push(await run(async () => (await (await fetch(url)).text()) + workerId()));
  // The first call also compiles the HTTP parser, which may still be going on.
  expect(new Set(ids).size).toBeLessThan(4);
});

test("one call's dead buffers do not count against the next", async () => {
  const { run } = open({ isolation: 'process', maxWorkers: 1, spareWorkers: 0, memoryMb: 64 });
  for (let call = 0; call < 8; call++) expect(await run(() => Buffer.alloc(35 * 2 ** 20, 1).length)).toBe(35 * 2 ** 20);
});

test('configure sets the defaults', async () => {
  onTestFinished(() => configure({ strategy: undefined }));
  configure({ strategy: 'process' });
  expect(await timeout(LONG, () => process.pid)).not.toBe(process.pid);
  expect(await timeout(LONG, () => process.pid, { strategy: 'thread' })).toBe(process.pid);
});

test('a remote() is collected, although its target shares a scope with it', async () => {
  const program = `
    import { remote, timeout } from 'hardstop';
    async function call() {
      const rows = [];
      const add = remote((row) => rows.push(row));
      await timeout(60, () => add(1));
      return new WeakRef(rows);
    }
    const rows = await call();
    for (let tries = 0; tries < 100 && rows.deref(); tries++) {
      await new Promise((resolve) => setTimeout(resolve, 100));
      gc();
    }
    console.log(rows.deref() === undefined);`;
  expect(await resultOf(program, { flags: ['--expose-gc'] })).toBe(true);
});

test.each(['thread', 'process'])(
  'a %s that has loaded crypto is not set aside for jobs that it does not have',
  async (isolation) => {
    const strategy = createPool({ isolation, maxWorkers: 1, spareWorkers: 0 });
    onTestFinished(() => strategy.close());
    await timeout(LONG, () => process.getBuiltinModule('node:crypto').randomUUID(), { strategy });
    const workers = new Set();
    for (let n = 0; n < 500; n++) workers.add(await timeout(LONG, workerId, { strategy }));
    expect([workers.size, strategy.stats.workers]).toEqual([1, 1]);
  },
);
