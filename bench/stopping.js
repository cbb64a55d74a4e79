// The ways to stop a block and keep its worker, or what it has found.
import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { abortable } from './contenders.js';
import { loadSubject } from './subject.js';
import { check, now, spread } from './timing.js';

const LIMIT_MS = 5;
const ROUNDS = 30;

const pathTo = (name) => fileURLToPath(new URL(`everyday/${name}.js`, import.meta.url));
const threads = { minThreads: 2, maxThreads: 2 };

/** Each gives a function that calls `guard` of the file with this name, under a limit. */
const guards = {
  async hardstop(name) {
    const [{ createPool, timeout }, { guard }] = await Promise.all([loadSubject(), import(pathTo(name))]);
    const strategy = createPool({ reuseAfterTimeout: true });
    return (text, seconds) => timeout(seconds, () => guard(text), { strategy });
  },
  async piscina(name) {
    const { Piscina } = await import('piscina');
    const limited = abortable(new Piscina({ filename: pathTo(name), name: 'guard', ...threads, recordTiming: false }));
    return (text, seconds) => limited('guard', seconds)(text);
  },
  async tinypool(name) {
    const { Tinypool } = await import('tinypool');
    const limited = abortable(new Tinypool({ filename: pathTo(name), ...threads }));
    return (text, seconds) => limited('guard', seconds)(text);
  },
  async workerpool(name) {
    const { default: workerpool } = await import('workerpool');
    const options = {
      minWorkers: 2,
      maxWorkers: 2,
      workerTerminateTimeout: 1,
      workerThreadOpts: { workerData: pathTo(name) },
    };
    const pool = workerpool.pool(pathTo('../workers/workerpool-guard'), { workerType: 'thread', ...options });
    return (text, seconds) => pool.exec('guard', [text]).timeout(seconds * 1000);
  },
};

const fibonacci = (n) => (n < 2 ? n : fibonacci(n - 1) + fibonacci(n - 2));

function distance(one, other) {
  let [above, row] = [new Int32Array(other.length + 1).map((_, at) => at), new Int32Array(other.length + 1)];
  for (let down = 1; down <= one.length; down++, [above, row] = [row, above]) {
    row[0] = down;
    for (let across = 1; across <= other.length; across++) {
      const swapped = above[across - 1] + (one.charCodeAt(down - 1) === other.charCodeAt(across - 1) ? 0 : 1);
      row[across] = Math.min(swapped, above[across] + 1, row[across - 1] + 1);
    }
  }
  return above[other.length];
}

function sieve(last) {
  const isComposite = new Uint8Array(last + 1);
  let count = 0;
  for (let n = 2; n <= last; n++) {
    if (isComposite[n]) continue;
    count++;
    for (let multiple = 2 * n; multiple <= last; multiple += n) isComposite[multiple] = 1;
  }
  return count;
}

const CPU_BOUND = {
  fibonacci: () => fibonacci(35),
  distance: () => distance('kitten'.repeat(600), 'sitting'.repeat(600)),
  sieve: () => Array.from({ length: 20 }, () => sieve(1_000_000)).join(),
};

const GENERATORS = {
  numbers: function* () {
    for (let n = 0; ; n++) yield n;
  },
  objects: function* () {
    for (let n = 0; ; n++) yield { n, name: 'item' };
  },
};

export const stoppingMeasures = {
  async hostileThenGood(who, name) {
    const call = await guards[who](name);
    const expected = (await import(pathTo(name))).guard('Al Ready');
    const good = async () => check(await call('Al Ready', 60), expected);
    for (let n = 0; n < 200; n++) await Promise.all([good(), good()]);
    const startedAt = now();
    // The mean, since a pool may alternate between a warm thread and a cold one.
    for (let round = 0; round < ROUNDS; round++) {
      await assert.rejects(async () => await call(`${'a'.repeat(60)}!`, LIMIT_MS / 1000));
      await good();
    }
    return { value: (now() - startedAt) / ROUNDS - LIMIT_MS };
  },

  async autoCheck(who, name) {
    const { timeout } = await loadSubject();
    const block = CPU_BOUND[name];
    const expected = block();
    const samples = [];
    for (let round = 0; round < 12; round++) {
      const startedAt = now();
      check(await timeout(60, block, { autoCheck: who === 'hardstop' }), expected);
      samples.push(now() - startedAt);
    }
    return spread(samples.slice(3));
  },

  async each(who, name) {
    const values =
      who === 'hardstop'
        ? (await loadSubject()).timeoutEach(60, GENERATORS[name])
        : (await import('make-asynchronous')).makeAsynchronousIterable(GENERATORS[name])();
    let [count, measuredFrom, countBefore] = [0, now() + 1000, undefined];
    for await (const value of values) {
      check(value.n ?? value, count++);
      if (count % 256 > 0 || now() < measuredFrom) continue;
      if (countBefore === undefined) [measuredFrom, countBefore] = [now(), count];
      if (now() > measuredFrom + 1500) return { value: ((count - countBefore) / (now() - measuredFrom)) * 1000 };
    }
  },
};
