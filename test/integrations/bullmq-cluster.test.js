import { QueueEvents } from 'bullmq';
import { timedProcessor } from 'hardstop/bullmq';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { openQueue } from '../support/queues.js';
import { hasRedis, startRedis } from '../support/redis.js';
import { runScript } from '../support/scripts.js';

const JOBS = 1000;
const CONCURRENCY = 2;
const isLoop = (n) => n % 20 === 7;

/** Prints each job that it takes. A doomed one is killed midway, while it runs a loop. The others stop when told. */
const MACHINE = `
  import { writeSync } from 'node:fs';
  import { Worker } from 'bullmq';
  import { timedProcessor } from 'hardstop/bullmq';

  const { REDIS_SOCKET, QUEUE, IS_DOOMED } = process.env;
  const connection = { path: REDIS_SOCKET };
  const processor = (job) => {
    if (job.name === 'good') return job.data.n ** 2;
    job.updateProgress(1);
    for (;;);
  };
  // On a busy machine even a good job may have no core for half a second.
  const limit = (job) => (job.name === 'good' ? 30 : 0.5);
  const worker = new Worker(QUEUE, timedProcessor(limit, processor), {
    connection,
    concurrency: ${CONCURRENCY},
    lockDuration: 6000,
    stalledInterval: 500,
  });
  worker.on('error', (error) => console.error(error));
  worker.on('active', (job) => writeSync(1, job.id + '\\n'));
  worker.on('progress', (job) => IS_DOOMED && job.data.n > ${JOBS * 0.4} && process.kill(process.pid, 'SIGKILL'));
  process.once('SIGTERM', () => worker.close());
  await worker.waitUntilReady();
  writeSync(1, 'ready\\n');
`;

describe.skipIf(!hasRedis('the tests of several BullMQ workers'))('with Redis', () => {
  let redis;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis?.stop());

  function startMachine(queue, isDoomed) {
    const machine = {};
    machine.ready = new Promise((resolve, reject) => {
      machine.ended = runScript(MACHINE, {
        env: { REDIS_SOCKET: redis.path, QUEUE: queue.name, IS_DOOMED: isDoomed ? '1' : '' },
        onOutput({ stdout }, child) {
          machine.child = child;
          if (stdout.startsWith('ready')) resolve();
        },
      });
      machine.ended.then(({ stderr }) => reject(new Error(`a worker process ended early\n${stderr}`)), reject);
    });
    onTestFinished(async () => {
      machine.child?.kill('SIGKILL');
      await machine.ended;
    });
    return machine;
  }

  test('three processes, one killed midway, finish 1,000 jobs of which 5% never end', async () => {
    const { queue } = openQueue(redis);
    const events = new QueueEvents(queue.name, { connection: redis.connection, lastEventId: '0' });
    onTestFinished(() => events.close());
    const stalled = [];
    events.on('stalled', ({ jobId }) => stalled.push(jobId));
    const allEnded = new Promise((resolve) => {
      let left = JOBS;
      for (const ending of ['completed', 'failed']) events.on(ending, () => --left === 0 && resolve());
    });

    const machines = [true, false, false].map((isDoomed) => startMachine(queue, isDoomed));
    await Promise.all(machines.map(({ ready }) => ready));
    const numbers = Array.from({ length: JOBS }, (_, n) => n);
    await queue.addBulk(numbers.map((n) => ({ name: isLoop(n) ? 'loop' : 'good', data: { n } })));
    await allEnded;
    for (const { child } of machines) child.kill('SIGTERM');
    const [killed, ...survivors] = await Promise.all(machines.map(({ ended }) => ended));

    const byNumber = (jobs, field) => Object.fromEntries(jobs.map((job) => [job.data.n, job[field]]));
    expect(byNumber(await queue.getFailed(), 'failedReason')).toEqual(
      Object.fromEntries(numbers.filter(isLoop).map((n) => [n, 'execution expired after 0.5 s'])),
    );
    expect(byNumber(await queue.getCompleted(), 'returnvalue')).toEqual(
      Object.fromEntries(numbers.filter((n) => !isLoop(n)).map((n) => [n, n ** 2])),
    );
    expect(killed).toMatchObject({ signal: 'SIGKILL', stderr: '' });
    for (const survivor of survivors) expect(survivor).toMatchObject({ code: 0, stderr: '' });

    // Only what the killed process held has stalled. Had a survivor lost a lock, survivors would have taken that job twice.
    expect(stalled.length).toBeGreaterThan(0);
    expect(stalled.length).toBeLessThanOrEqual(CONCURRENCY);
    const taken = survivors.flatMap(({ stdout }) => stdout.trim().split('\n').slice(1));
    expect(new Set(taken).size).toBe(taken.length);
    expect(taken).toEqual(expect.arrayContaining(stalled));
  });

  test('a loop that floods its job with reports keeps the lock for longer than the lock lasts', async () => {
    const { queue, finish } = openQueue(redis);
    await queue.add('loop', {});
    const processor = (job) => {
      for (let step = 0; ; step++) {
        job.updateProgress(step);
        job.log(`step ${step}`);
      }
    };
    const stalled = [];
    const { job, logs } = await finish(
      timedProcessor(6, processor),
      { lockDuration: 4000, lockRenewTime: 500, stalledInterval: 250 },
      (worker) => worker.on('stalled', (id) => stalled.push(id)),
    );
    expect([job.failedReason, stalled]).toEqual(['execution expired after 6 s', []]);
    expect(logs.length).toBeGreaterThan(0);
    expect(logs.length).toBeLessThan(8 * 4000);
  });
});
