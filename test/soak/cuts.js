// npm run soak:cuts [-- --cuts 20000 --seed 1 --isolation thread]
// Cuts blocks off at random moments, under reuseAfterTimeout, and checks the call that follows each.
// The script caps V8's young generation, which on Node 24 otherwise swings by over 100 MB a thread, and would hide a leak or feign one.
import assert from 'node:assert/strict';
import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { setImmediate as turn } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { createPool, Deadline, subscribe, timeout, tryTimeout } from 'hardstop';
import { seeded } from './seeded.js';

const STAGES = 10;
const { values } = parseArgs({
  options: {
    cuts: { type: 'string', default: '20000' },
    seed: { type: 'string', default: '1' },
    isolation: { type: 'string', multiple: true, default: ['thread', 'process'] },
  },
});

const storage = new AsyncLocalStorage();
const state = { steps: 0, names: new Map(), last: [] };

function step() {
  state.names.set(state.steps++ % 50, /(\d+)$/.exec(`step ${state.steps}`)[1]);
  state.last = JSON.parse(JSON.stringify([state.steps]));
}

function forEver(work) {
  for (;;) work();
}

async function forEverAsync(work) {
  for (;;) await work();
}

const inResource = (work) => new AsyncResource('job').runInAsyncScope(work);

// The loops that enter and leave a scope are also cut while they do so.
const PLACES = {
  sync: () => forEver(step),
  afterAwait: () => turn().then(() => forEver(step)),
  betweenAwaits: () => forEverAsync(step),
  inStorage: () => storage.run('stale', () => turn().then(() => forEver(() => storage.run('staler', step)))),
  inStorageBetweenAwaits: () => forEverAsync(() => storage.run('stale', async () => step(await null))),
  inResource: () => storage.run('stale', () => inResource(() => forEver(() => inResource(step)))),
};

async function look(n) {
  const before = [n, state.steps, state.names.size, storage.getStore(), Deadline.current.expired];
  await turn();
  return [...before, storage.getStore(), await storage.run(n, () => turn().then(() => storage.getStore()))];
}

function workersHeap() {
  process.getBuiltinModule('node:v8').setFlagsFromString('--expose-gc');
  process.getBuiltinModule('node:vm').runInNewContext('gc')();
  return process.memoryUsage();
}

for (const isolation of values.isolation) {
  const random = seeded(Number(values.seed));
  const strategy = createPool({ isolation, reuseAfterTimeout: true, maxWorkers: 1, spareWorkers: 0 });
  const cuts = Number(values.cuts);
  const replaced = {};
  const [heapMb, residentMb] = [[], []];
  let place;
  const unsubscribe = subscribe(({ type, state }) => {
    if (type === 'worker' && (state === 'killed' || state === 'exited')) replaced[place] = (replaced[place] ?? 0) + 1;
  });
  const startedAt = performance.now();
  for (let n = 1; n <= cuts; n++) {
    place = Object.keys(PLACES)[Math.floor(random() * Object.keys(PLACES).length)];
    const { status, error } = await tryTimeout(0.0002 + 0.002 * random(), PLACES[place], { strategy });
    assert.equal(status, 'timeout', error);
    const expected = [n, 0, 0, undefined, false, undefined, n];
    assert.deepEqual(await timeout(600, () => look(n), { strategy }), expected, `after a cut ${place}`);
    if (n % Math.ceil(cuts / STAGES) > 0) continue;
    const { heapUsed, rss } = await timeout(600, workersHeap, { strategy });
    heapMb.push(Math.round(heapUsed / 2 ** 20));
    residentMb.push(Math.round(rss / 2 ** 20));
  }
  unsubscribe();
  await strategy.close();
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  console.log(process.version, isolation, {
    cuts,
    seconds,
    replaced,
    heapMb: heapMb.join(' '),
    residentMb: residentMb.join(' '),
  });

  // A worker that has no core for a tenth of a second is rightly replaced.
  assert.ok(Object.values(replaced).reduce((sum, count) => sum + count, 0) <= cuts / 20, 'few workers were kept');
  assert.ok(heapMb.at(-1) <= Math.max(...heapMb.slice(0, 3)) + 4, "the worker's heap kept growing");
  // A short run ends before the allocator has reached its working size.
  if (cuts >= 10_000)
    assert.ok(
      Math.min(...residentMb.slice(-3)) <= 1.15 * Math.max(...residentMb.slice(0, 5)),
      'resident memory kept growing',
    );
}
