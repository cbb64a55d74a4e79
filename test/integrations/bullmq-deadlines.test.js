import { once } from 'node:events';
import { UnrecoverableError } from 'bullmq';
import fc from 'fast-check';
import { Deadline, remote, TimeoutError, withDeadline } from 'hardstop';
import { addWithDeadline, timedProcessor } from 'hardstop/bullmq';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openQueue } from '../support/queues.js';
import { hasRedis, startRedis } from '../support/redis.js';

const LONG = 100_000;
const reportRemaining = () => Deadline.current.remaining;
const mustNotRun = (job) => job.log('ran');

function spin() {
  for (;;);
}

test.each([
  [[{}, 'task', {}], /queue must be a BullMQ Queue/],
  [[{ add: Object }, { n: 1 }], /name must be a string/],
  [[{ add: Object }, 'task', {}, 5], /jobOptions must be an object/],
  [[{ add: Object }, 'task', {}, { repeat: { every: 1000 } }], /`repeat` cannot carry a deadline/],
])('addWithDeadline rejects bad arguments: %j', async (args, message) => {
  await expect(addWithDeadline(...args)).rejects.toThrow(message);
});

test('no stored value but a well-formed one lets a job run', async () => {
  const processor = timedProcessor(LONG, () => 'ran', { strategy: 'cooperative' });
  const nearMiss = fc.record({ version: fc.oneof(fc.constant(1), fc.jsonValue()), at: fc.jsonValue() });
  const property = fc.asyncProperty(fc.oneof(fc.jsonValue(), nearMiss), async (hardstopDeadline) => {
    await expect(processor({ opts: { hardstopDeadline } })).rejects.toThrow(/^the job's hardstopDeadline /);
  });
  await fc.assert(property, { seed: 7, numRuns: 300 });
});

describe.skipIf(!hasRedis('the tests of addWithDeadline'))('with Redis', () => {
  let redis;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis?.stop());

  async function runStored(json, processor) {
    const { queue, finish } = openQueue(redis);
    await queue.add('task', {}, { attempts: 3, ...JSON.parse(json) });
    return finish(timedProcessor(Infinity, processor));
  }

  function setTimeOfDay(at) {
    const clock = vi.spyOn(Date, 'now').mockReturnValue(at);
    onTestFinished(() => clock.mockRestore());
    return clock;
  }

  test('the deadline reaches the processor, and data and options are unchanged', async () => {
    const { queue, finish } = openQueue(redis, { defaultJobOptions: { attempts: 4 } });
    const [data, jobOptions] = [Object.freeze({ n: [1] }), Object.freeze({ jobId: 'mine' })];
    const added = await withDeadline(500, () => addWithDeadline(queue, 'task', data, jobOptions));
    const { job } = await finish(timedProcessor(LONG, reportRemaining));
    expect([added.id, job.data, job.opts.attempts]).toEqual(['mine', { n: [1] }, 4]);
    expect(job.returnvalue).toBeGreaterThan(380);
    expect(job.returnvalue).toBeLessThan(501);
  });

  test('a shorter limit still holds, and its expiry is retried', async () => {
    const { queue, finish } = openQueue(redis);
    await withDeadline(LONG, () => addWithDeadline(queue, 'task', {}, { attempts: 2 }));
    const { errors } = await finish(timedProcessor(0.05, spin));
    expect(errors.map((error) => error.constructor)).toEqual([TimeoutError, TimeoutError]);
  });

  test.each([
    ['outside a deadline', (add) => add()],
    ['under an endless one', (add) => withDeadline(Infinity, add)],
    ['under one beyond the last date', (add) => withDeadline(1e20, add)],
    ['under one that excludes bullmq', (add) => withDeadline(5, add, { exclude: ['bullmq'] })],
  ])('nothing is stored %s', async (_name, around) => {
    const { queue } = openQueue(redis);
    const { id } = await around(() => addWithDeadline(queue, 'task', {}));
    expect((await queue.getJob(id)).opts).not.toHaveProperty('hardstopDeadline');
  });

  test.each([0, 0.05])('a job that arrives late fails once, without running: %s s', async (seconds) => {
    const { queue, finish } = openQueue(redis);
    await withDeadline(seconds, () => addWithDeadline(queue, 'task', {}, { attempts: 3, delay: 100 }));
    const { job, errors, logs } = await finish(timedProcessor(LONG, mustNotRun));
    expect([errors.length, logs]).toEqual([1, []]);
    expect(job.failedReason).toBe(`execution expired at the job's deadline, ${job.opts.hardstopDeadline.at}`);
    expect(errors[0]).toBeInstanceOf(UnrecoverableError);
    expect(errors[0]).toMatchObject({ code: 'ERR_TIMEOUT', cause: { name: 'TimeoutError', phase: 'waiting' } });
  });

  test.each(['thread', 'process'])('the deadline stops a job in a %s for good', async (strategy) => {
    const { queue, finish } = openQueue(redis);
    await withDeadline(1, () => addWithDeadline(queue, 'task', {}, { attempts: 3 }));
    const { errors } = await finish(timedProcessor(LONG, spin, { strategy }));
    expect(errors).toMatchObject([{ name: 'UnrecoverableError', cause: { name: 'TimeoutError', strategy } }]);
  });

  test('a processor passes its deadline on to the jobs that it adds', async () => {
    const [first, second] = [openQueue(redis), openQueue(redis)];
    const next = remote(second.queue);
    await withDeadline(500, () => addWithDeadline(first.queue, 'task', {}));
    const { job } = await first.finish(timedProcessor(LONG, async () => (await addWithDeadline(next, 'next', {})).id));
    expect(job.failedReason).toBeUndefined();
    const [at, nextAt] = [job, await second.queue.getJob(job.returnvalue)].map(({ opts }) => opts.hardstopDeadline.at);
    expect(Math.abs(Date.parse(nextAt) - Date.parse(at))).toBeLessThan(60_000);
  });

  test("skew between the producer's clock and the worker's moves the deadline", async () => {
    async function runWithProducerAhead(seconds) {
      const { queue, work } = openQueue(redis);
      const clock = setTimeOfDay(Date.now() + seconds * 1000);
      await withDeadline(500, () => addWithDeadline(queue, 'task', {}));
      clock.mockRestore();
      const worker = work(timedProcessor(LONG, reportRemaining));
      return (await Promise.race([once(worker, 'completed'), once(worker, 'failed')]))[1];
    }
    expect(await runWithProducerAhead(3600)).toBeGreaterThan(3600);
    expect(await runWithProducerAhead(-3600)).toMatchObject({ code: 'ERR_TIMEOUT' });
  });

  // Jobs with these values may sit in a queue through any number of upgrades. Never edit them: add a version.
  describe('stored version 1', () => {
    test('is what Redis holds', async () => {
      const { queue } = openQueue(redis);
      const clock = setTimeOfDay(Date.parse('2030-01-31T12:00:00.000Z'));
      const adding = withDeadline(0, () => addWithDeadline(queue, 'task', {}));
      clock.mockRestore();
      const { opts } = await queue.getJob((await adding).id);
      expect(opts.hardstopDeadline).toEqual({ version: 1, at: '2030-01-31T12:00:00.000Z' });
    });

    test('always opens', async () => {
      const future = await runStored(
        '{"hardstopDeadline":{"version":1,"at":"2999-01-01T00:00:00.000Z"}}',
        reportRemaining,
      );
      expect(Math.abs(Date.now() / 1000 + future.job.returnvalue - 32_472_144_000)).toBeLessThan(120);
      const past = await runStored('{"hardstopDeadline":{"version":1,"at":"2001-02-03T04:05:06.789Z"}}', mustNotRun);
      expect(past.job.failedReason).toBe("execution expired at the job's deadline, 2001-02-03T04:05:06.789Z");
    });
  });

  test('a newer version fails without running, and is left for another worker to retry', async () => {
    const { job, errors, logs } = await runStored('{"hardstopDeadline":{"version":2,"until":5}}', mustNotRun);
    expect(job.failedReason).toMatch(/has version 2, and this hardstop reads only version 1; upgrade hardstop/);
    expect([errors.length, logs]).toEqual([3, []]);
  });

  test.each([
    '32472144000000',
    'false',
    '{"at":"2999-01-01T00:00:00.000Z"}',
    '{"version":"1","at":"2999-01-01T00:00:00.000Z"}',
    '{"version":1,"at":"2999-01-01T00:00:00"}',
    '{"version":1,"at":"2999-02-30T00:00:00.000Z"}',
    '{"version":1,"at":"2999-01-01T00:00:00.000Z","soft":true}',
  ])('a malformed value fails once, without running: %s', async (json) => {
    const { job, errors, logs } = await runStored(`{"hardstopDeadline":${json}}`, mustNotRun);
    expect(job.failedReason).toMatch(/^the job's hardstopDeadline must be what addWithDeadline\(\) stores/);
    expect([errors.length, logs]).toEqual([1, []]);
  });
});
