// npm run soak [-- --calls 100000 --seed 1 --isolation thread]
// Needs Linux, for the counts in /proc.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { createPool, subscribe, timeout } from 'hardstop';
import { kindsFor } from './calls.js';
import { seeded } from './seeded.js';

const IN_FLIGHT = 8;
const STAGES = 10;
const { values } = parseArgs({
  options: {
    calls: { type: 'string', default: '100000' },
    seed: { type: 'string', default: '1' },
    isolation: { type: 'string', multiple: true, default: ['thread', 'process'] },
  },
});
const megabytes = (bytes) => Math.round(bytes / 2 ** 20);

function resources() {
  globalThis.gc();
  const parents = readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map((pid) => {
      try {
        return Number(readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ')[1]);
      } catch {
        return 0;
      }
    });
  return {
    threads: readdirSync('/proc/self/task').length,
    descriptors: readdirSync('/proc/self/fd').length,
    children: parents.filter((parent) => parent === process.pid).length,
    heapMb: megabytes(process.memoryUsage().heapUsed),
  };
}

/** Every kind gets exactly its share, and at least one call, in a seeded order. */
function deal(kinds, count, random) {
  const bad = Object.entries(kinds).filter(([name]) => name !== 'good');
  const plan = bad.flatMap(([name, { share }]) => Array(Math.ceil((share * count) / 100)).fill(name));
  while (plan.length < count) plan.push('good');
  return plan
    .map((name) => [random(), name])
    .sort(([a], [b]) => a - b)
    .map(([, name]) => name);
}

async function soak(isolation, count) {
  const random = seeded(Number(values.seed));
  const strategy = createPool({ isolation, maxWorkers: 2, memoryMb: 96 });
  const reusing = createPool({ isolation, maxWorkers: 1, memoryMb: 96, reuseAfterTimeout: true });
  const kinds = kindsFor(isolation, strategy, reusing, random);
  const plan = deal(kinds, count, random);
  const endings = new Uint8Array(plan.length);
  const tally = {};
  const wrong = [];
  const residentMb = [];
  const unsubscribe = subscribe(({ type, name }) => {
    if (type === 'call' && /^\d+$/.test(name)) endings[name]++;
  });

  let next = 0;
  for (let stage = 1; stage <= STAGES; stage++) {
    const lane = async () => {
      while (next < (plan.length * stage) / STAGES) {
        const n = next++;
        if (!(await kinds[plan[n]].run(n, { strategy, name: String(n) }))) wrong.push(`${plan[n]} ${n}`);
        tally[plan[n]] = (tally[plan[n]] ?? 0) + 1;
      }
    };
    await Promise.all(Array.from({ length: IN_FLIGHT }, lane));
    // An idle child is killed too. The next calls are sent before the pool can know.
    if (isolation === 'process') process.kill(await timeout(600, () => process.pid, { strategy }), 'SIGKILL');
    residentMb.push(megabytes(process.memoryUsage.rss()));
  }
  await Promise.all([strategy.close(), reusing.close()]);
  unsubscribe();
  const notOnce = plan.filter((name, n) => name !== 'goodLimited' && endings[n] !== 1).length;
  return { tally, wrong, notOnce, residentMb };
}

for (const isolation of values.isolation) {
  // A short run first, so that what is made once is in the baseline.
  await soak(isolation, 100);
  await sleep(1500);
  const before = resources();
  const startedAt = performance.now();
  const { tally, wrong, notOnce, residentMb } = await soak(isolation, Number(values.calls));
  const seconds = Math.round((performance.now() - startedAt) / 1000);

  const isBack = (now) =>
    ['threads', 'descriptors', 'children'].every((name) => now[name] <= before[name]) &&
    now.heapMb <= before.heapMb + 4;
  let after;
  for (let tries = 0; !isBack((after = resources())) && tries < 60; tries++) await sleep(500);
  console.log(isolation, {
    seconds,
    tally,
    wrong: wrong.length,
    notOnce,
    before,
    after,
    residentMb: residentMb.join(' '),
  });

  assert.deepEqual(wrong, [], 'some calls did not end with their own result');
  assert.equal(notOnce, 0, 'some calls did not end exactly once');
  assert.ok(isBack(after), 'resources did not come back to their baseline');
  // A short run ends before the allocator has reached its working size.
  if (values.calls >= 50_000)
    assert.ok(
      Math.min(...residentMb.slice(-3)) <= 1.15 * Math.max(...residentMb.slice(0, 5)),
      'resident memory kept growing',
    );
}
