// The clock and the life of the process. Whatever could hang runs as a program of its own.
import { createPool, timeout, TimeoutError } from 'hardstop';
import { afterEach, expect, test, vi } from 'vitest';
import { Flag, LONG, spin } from './support/blocks.js';
import { resultOf, runScript } from './support/scripts.js';

afterEach(() => vi.useRealTimers());

test('queueing is not charged', async () => {
  const strategy = createPool({ maxWorkers: 1 });
  const gate = new Flag();
  const first = timeout(LONG, () => gate.block(), { strategy });
  const queued = [1, 2, 3, 4].map((n) => timeout(0.5, () => n, { strategy }));
  await expect(timeout(0.6, spin)).rejects.toThrow(TimeoutError);
  gate.raise();
  await first;
  expect(await Promise.all(queued)).toEqual([1, 2, 3, 4]);
  await strategy.close();
});

test.each(['thread', 'process'])(
  'starting a %s and loading packages are not charged, cold or after a kill',
  async (isolation) => {
    const slow = 'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);';
    const program = `
    import { createPool, timeout } from 'hardstop';
    import { answer } from 'slow';
    const strategy = createPool({ isolation: '${isolation}', spareWorkers: 0, setup: () => { ${slow} } });
    const cold = await timeout(0.4, () => answer(), { strategy });
    await timeout(0.01, () => { for (;;); }, { strategy }).catch(() => {});
    console.log(JSON.stringify([cold, await timeout(0.4, () => answer(), { strategy })]));`;
    const files = { 'node_modules/slow/index.js': `${slow} exports.answer = () => 42;` };
    expect(await resultOf(program, { files })).toEqual([42, 42]);
  },
);

test('limits of 30 days, Infinity and fractions of a millisecond work in every mode, with no warning', async () => {
  const program = `
    import * as h from 'hardstop';
    const results = [];
    for (const limit of [30 * 86400, 1e9, Infinity, 10.0105]) {
      for (const strategy of ['thread', 'process', 'cooperative']) results.push(await h.timeout(limit, () => new Promise((r) => setTimeout(r, 5, 1)), { strategy }));
      results.push(h.timeoutSync(limit, () => 1), await h.timeLimited(limit, () => 1)(), h.unsafeTimeout(limit, () => 1, { acknowledgeRisk: true }));
      results.push(h.withDeadline(limit, ({ signal }) => signal.aborted ? 0 : 1));
    }
    const spin = () => { for (;;); };
    const allowed = [(await h.tryTimeout(0.0105, spin)).error.allowed];
    try { h.unsafeTimeout(0.0105, spin, { acknowledgeRisk: true }); } catch (error) { allowed.push(error.allowed); }
    console.log(JSON.stringify({ results, allowed }));`;
  expect(await resultOf(program)).toEqual({ results: Array(28).fill(1), allowed: [0.0105, 0.0105] });
});

test('fake timers installed after the import do not stop a timeout', async () => {
  vi.useFakeTimers();
  await expect(timeout(0.01, spin)).rejects.toThrow(TimeoutError);
  await expect(timeout(0.01, () => new Promise(() => {}), { strategy: 'cooperative' })).rejects.toThrow(TimeoutError);
});

test('nor do fake timers installed before it', async () => {
  const program = `
    import { createRequire } from 'node:module';
    const { install, timers } = createRequire(import.meta.url)('@sinonjs/fake-timers');
    install({ toFake: Object.keys(timers).filter((name) => !['nextTick', 'Intl', 'Temporal'].includes(name)) });
    const { tryTimeout } = await import('hardstop');
    const outcomes = await Promise.all(['thread', 'process'].map((strategy) => tryTimeout(0.01, () => { for (;;); }, { strategy })));
    console.log(JSON.stringify(outcomes.map(({ status }) => status)));`;
  expect(await resultOf(program)).toEqual(['timeout', 'timeout']);
});

test.each(['thread', 'process', 'cooperative'])(
  'a pending %s call keeps the process alive, and its limit does not',
  async (strategy) => {
    const program = `
    import { timeout, tryTimeout } from 'hardstop';
    tryTimeout(0.05, () => new Promise(() => {}), { strategy: '${strategy}' })
      .then(async ({ status }) => console.log(status, await timeout(3600, () => 42, { strategy: '${strategy}' })));`;
    expect(await runScript(program)).toMatchObject({ stdout: 'timeout 42\n', stderr: '', code: 0 });
  },
);

test('importing starts nothing, and timeout alone does not hook promises', async () => {
  const program = `
    import { createHook, executionAsyncId } from 'node:async_hooks';
    const made = [];
    const hook = createHook({ init: (id, type) => made.push(type) }).enable();
    const { timeout } = await import('hardstop');
    hook.disable();
    await new Promise(setImmediate);
    await timeout(9, () => 1);
    console.log(JSON.stringify({ started: made.filter((type) => /WORKER|MESSAGEPORT|PROCESS|Timeout|INSPECTOR/.test(type)), id: executionAsyncId() }));`;
  expect(await resultOf(program)).toEqual({ started: [], id: 0 });
});

test('a caller that awaits in a loop lets its timers run', async () => {
  const program = `
    import { timeLimited } from 'hardstop';
    const next = timeLimited(9, (n) => n + 1);
    for (let n = 0; n < 5000; ) n = await next(n);
    let fired = false;
    setTimeout(() => (fired = true), 20);
    while (!fired) await next(0);
    console.log(fired);`;
  expect(await resultOf(program)).toBe(true);
});
