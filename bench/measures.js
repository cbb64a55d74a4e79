// Each measure runs in a process of its own, for one contender, and gives `{ value, p99? }`.
import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { availableParallelism } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { contenders } from './contenders.js';
import { everydayMeasures } from './everyday.js';
import { stoppingMeasures } from './stopping.js';
import { loadSubject } from './subject.js';
import { increment, statusOf } from './tasks.js';
import { benchmark, check, latency, now, spread } from './timing.js';

const THREADS = Math.max(availableParallelism(), 2);

async function warmed(who, poolOptions) {
  const limited = await contenders[who](THREADS, poolOptions);
  const call = limited('increment', 5);
  await Promise.all(Array.from({ length: 2000 }, (_, n) => call(n)));
  await sleep(300);
  return { limited, call };
}

/** Milliseconds for each of `times` runs, after one to warm up. */
async function repeat(times, run, prepare = () => {}) {
  const samples = [];
  for (let round = 0; round <= times; round++) {
    const input = await prepare();
    const startedAt = now();
    await run(input);
    samples.push(now() - startedAt);
  }
  return spread(samples.slice(1));
}

async function cpuOf(work) {
  const before = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(before);
  return user + system;
}

const expires = (call) => assert.rejects(async () => await call());

async function expiries(who, mode) {
  const { limited, call } = await warmed(who, mode && { reuseAfterTimeout: true });
  const spin = limited('spin', 0.02);
  const late = [];
  const next = [];
  for (let round = 0; round < 20; round++) {
    const startedAt = now();
    const rejectedAt = await spin().then(assert.fail, now);
    check(await call(round), round + 1);
    next.push(now() - rejectedAt);
    late.push(rejectedAt - startedAt - 20);
    await sleep(200);
  }
  return { late, next };
}

async function queued(count) {
  const { call } = await warmed('hardstop');
  const samples = [];
  for (let round = 0; round < 500_000 / count; round++) {
    const startedAt = now();
    const results = await Promise.all(Array.from({ length: count }, (_, n) => call(n)));
    samples.push((now() - startedAt) / count);
    results.forEach((result, n) => check(result, n + 1));
  }
  globalThis.gc();
  const before = process.memoryUsage().heapUsed;
  const calls = Array.from({ length: count }, (_, n) => call(n));
  globalThis.gc();
  const bytes = (process.memoryUsage().heapUsed - before) / count;
  await Promise.all(calls);
  return { time: spread(samples, 1000), bytes };
}

const isPrime = (n) => {
  for (let divisor = 2; divisor * divisor <= n; divisor++) if (n % divisor === 0) return false;
  return n > 1;
};
const fib = (n) => (n < 2 ? n : fib(n - 1) + fib(n - 2));
function crunch(limit) {
  let count = 0;
  for (let n = 0; n < limit; n++) if (isPrime(n)) count++;
  return count + fib(34);
}

const measures = {
  ...everydayMeasures,
  ...stoppingMeasures,

  sequential: async (who) => latency((await warmed(who)).call),

  async blocking(who) {
    if (who !== 'hardstop') return latency((await contenders[who]())('increment', 5));
    return latency((await loadSubject()).timeLimitedSync(5, increment));
  },

  async closure(who) {
    if (who !== 'hardstop') return measures.sequential(who);
    const { timeout } = await loadSubject();
    return latency((x) => timeout(5, () => increment(x)));
  },

  async inFlight(who) {
    const { call } = await warmed(who);
    const rate = async (ms) => {
      const startedAt = now();
      let calls = 0;
      const lane = async () => {
        for (let n = 0; (n & 15) > 0 || now() - startedAt < ms; n++, calls++) check(await call(n), n + 1);
      };
      await Promise.all(Array.from({ length: 64 }, lane));
      return (calls / (now() - startedAt)) * 1000;
    };
    await rate(500);
    return { value: await rate(1500) };
  },

  async lateness(who, mode) {
    const { late } = await expiries(who, mode);
    if (who === 'hardstop') assert.ok(Math.min(...late) >= 0, 'a rejection came early');
    return spread(late);
  },

  afterExpiry: async (who, mode) => spread((await expiries(who, mode)).next),

  backToBackShort: (who) => measures.backToBack(who, 0.02),

  async backToBack(who, seconds = 0.1) {
    const spin = (await warmed(who)).limited('spin', seconds);
    const startedAt = now();
    // The mean, since a pool may alternate between a warm thread and a cold one.
    for (let round = 0; round < 20; round++) await expires(spin);
    return { value: (now() - startedAt) / 20 };
  },

  async cold(who) {
    const startedAt = now();
    const x = 1;
    const result =
      who === 'hardstop'
        ? (await loadSubject()).timeout(5, () => increment(x))
        : (await contenders[who](1))('increment', 5)(x);
    check(await result, 2);
    return { value: now() - startedAt };
  },

  async cpuBound(who) {
    const { timeout } = await loadSubject();
    const limit = 1_300_000;
    const block = () => crunch(limit);
    return repeat(7, async () => check(who === 'hardstop' ? await timeout(60, block) : block(), 5_802_908));
  },

  async rows(who) {
    const echo = (await warmed(who)).limited('echo', 60);
    const rows = Array.from({ length: 100_000 }, (_, id) => ({
      id,
      name: `user ${id}`,
      score: id / 7,
      active: id % 2 === 0,
    }));
    let copy;
    const result = await repeat(7, async () => (copy = await echo(rows)));
    assert.deepEqual(copy, rows);
    return result;
  },

  async bufferCopied(who, name = 'echo') {
    const send = (await warmed(who)).limited(name, 60, name === 'move');
    const roundTrip = async (bytes) => check((await send(bytes)).at(2 ** 26 - 1), 7);
    return repeat(name === 'move' ? 25 : 7, roundTrip, () => (globalThis.gc(), new Uint8Array(2 ** 26).fill(7)));
  },

  bufferMoved: (who) => measures.bufferCopied(who, 'move'),

  async unsafe(who) {
    if (who !== 'hardstop') return latency((await import('function-timeout')).default(increment, { timeout: 5000 }));
    const { unsafeTimeout } = await loadSubject();
    return latency((x) => unsafeTimeout(5, () => increment(x), { acknowledgeRisk: true }));
  },

  async checkpoint(who) {
    const { checkpoint, withDeadline } = await loadSubject();
    const storage = new AsyncLocalStorage();
    const { performance: clock } = await import('node:perf_hooks');
    const floor = () => check(storage.getStore().endsAt > clock.now(), true);
    const thousand = (each) => () => {
      for (let n = 0; n < 1000; n++) each();
    };
    const fn =
      who === 'hardstop'
        ? () => withDeadline(3600, thousand(checkpoint))
        : () => storage.run({ endsAt: 1e9 }, thousand(floor));
    return spread(await benchmark({ fn }), 1e6);
  },

  async idleMemory(who) {
    const grow = async (workers) => {
      if (who !== 'hardstop')
        return Promise.all(
          Array.from({ length: workers }, await contenders[who](workers).then((limited) => limited('increment', 5))),
        );
      const { createPool, timeLimited } = await loadSubject();
      const strategy = createPool({ maxWorkers: workers, spareWorkers: 0 });
      await strategy.warm();
      return Promise.all(Array.from({ length: workers }, (_, n) => timeLimited(5, increment, { strategy })(n)));
    };
    const resident = async () => (await sleep(1000), globalThis.gc(), process.memoryUsage.rss() / 2 ** 20);
    await grow(1);
    const before = await resident();
    await grow(8);
    return { value: ((await resident()) - before) / 8 };
  },

  queueTime: async (who) => (await queued(who === 'hardstop' ? 100_000 : 10_000)).time,
  queueMemory: async (who) => ({ value: (await queued(who === 'hardstop' ? 100_000 : 10_000)).bytes }),

  async idleCpu(who) {
    await warmed(who);
    // V8 shrinks an idle heap once, some seconds after the last work.
    await sleep(12_000);
    return { value: (await cpuOf(() => sleep(3000))) / 3000 };
  },

  async timerDelay(who) {
    const { call } = await warmed(who);
    const delays = [];
    const tick = (dueAt) => setTimeout(() => delays.push(Math.max(0, now() - dueAt)) < 400 && tick(now() + 5), 5);
    tick(now() + 5);
    for (let n = 0; delays.length < 400; n++) check(await call(n), n + 1);
    return spread(delays);
  },

  async sparseCpu(who) {
    const { call } = await warmed(who);
    for (let n = 0; n < 20_000; n++) await call(n);
    const run = async () => {
      for (let n = 0; n < 1500; n++) check(await sleep(1).then(() => call(n)), n + 1);
    };
    await run();
    return { value: (await cpuOf(run)) / 1500 };
  },

  async pinnedCpu(who) {
    const { call } = await warmed(who);
    const run = async () => {
      for (let n = 0; n < 30_000; n++) check(await call(n), n + 1);
    };
    await run();
    return { value: (await cpuOf(run)) / 30_000 };
  },

  async logLines(who) {
    const match = (await warmed(who)).limited('statusOf', 0.1);
    const isHostile = (n) => n % 20_000 === 10_000;
    const lines = Array.from({ length: 100_000 }, (_, n) =>
      isHostile(n)
        ? `10.0.0.1 "GET /${'a'.repeat(60)}!" 200`
        : `10.0.${n % 256}.${n % 7} "GET /items/${n}/" ${200 + (n % 3)}`,
    );
    const statuses = [];
    const startedAt = now();
    // A peer's limit includes the start of a thread, so a good line may time out too, and is then tried again.
    for (const [n, line] of lines.entries()) {
      do statuses[n] = await match(line).then(Number, () => undefined);
      while (statuses[n] === undefined && !isHostile(n));
    }
    const value = (now() - startedAt) / 1000;
    lines.forEach((line, n) => check(statuses[n], isHostile(n) ? undefined : statusOf(line)));
    return { value };
  },
};

const [name, who] = process.argv.slice(2);
const [measure, subject] = name.split(':');
console.log(JSON.stringify(await measures[measure](who, subject)));
process.exit();
