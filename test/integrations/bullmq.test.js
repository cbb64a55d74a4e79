import { getEventListeners, once } from 'node:events';
import { DelayedError, RateLimitError, UnrecoverableError, WaitingChildrenError, WaitingError } from 'bullmq';
import { createPool, Deadline, remote, TimeoutError, withDeadline } from 'hardstop';
import { timedProcessor } from 'hardstop/bullmq';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { openQueue } from '../support/queues.js';
import { hasRedis, startRedis } from '../support/redis.js';

const LONG = 1000;
const place = () => [process.pid, process.getBuiltinModule('node:worker_threads').threadId];

function spin() {
  for (;;);
}

test.each([
  [['5', spin], TypeError, /limit must be .* or a function of the job; got '5'/],
  [[null, spin], TypeError, /limit must be/],
  [[-1, spin], RangeError, /limit must be/],
  [[5, './processor.js'], TypeError, /processor must be a function/],
  [[5, spin, { retry: 3 }], TypeError, /retry must be true or false/],
  [[5, spin, { retries: false }], TypeError, /unknown option 'retries'.*use retry, strategy/],
  [[5, spin, { strategy: 'fork' }], TypeError, /strategy must be/],
])('bad arguments are refused before any job: %j', (args, type, message) => {
  expect(() => timedProcessor(...args)).toThrow(type);
  expect(() => timedProcessor(...args)).toThrow(message);
});

test('the processor must be given a job', async () => {
  await expect(timedProcessor(5, spin)({ data: 1 })).rejects.toThrow(/job must be a BullMQ job/);
});

describe.skipIf(!hasRedis('the tests of timedProcessor'))('with Redis', () => {
  let redis;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis?.stop());

  async function runOne(processor, { data = {}, jobOptions, workerOptions, prepare } = {}) {
    const { queue, finish } = openQueue(redis);
    await queue.add('task', data, jobOptions);
    return finish(processor, workerOptions, prepare);
  }
  const thrice = { jobOptions: { attempts: 3 } };
  const cancelOnProgress = (reason) => (worker) => worker.on('progress', (job) => worker.cancelJob(job.id, reason));

  describe.each(['thread', 'process'])('in a %s', (strategy) => {
    const timed = (limit, processor, options) => timedProcessor(limit, processor, { strategy, ...options });

    test('a closure runs elsewhere, on a copy of the job', async () => {
      const factor = 3;
      const processor = (job, token) => {
        if (job.attemptsMade === 0) throw new Error('first attempt');
        return { job: { ...job }, token, product: job.data.n * factor, place: place() };
      };
      const jobOptions = { attempts: 2, jobId: 'mine' };
      const { job } = await runOne(timed(LONG, processor), { data: { n: 14 }, jobOptions });
      expect(job.returnvalue).toMatchObject({
        product: 42,
        token: expect.any(String),
        job: {
          id: 'mine',
          name: 'task',
          data: { n: 14 },
          opts: jobOptions,
          attemptsMade: 1,
          failedReason: 'first attempt',
          timestamp: job.timestamp,
          queueName: job.queueName,
        },
      });
      expect(job.returnvalue.place).not.toEqual(place());
    });

    test('an expiry fails the job, and retries apply', async () => {
      const { job, state, errors } = await runOne(timed(0.05, spin), thrice);
      expect([state, job.failedReason]).toEqual(['failed', 'execution expired after 0.05 s']);
      expect(errors.map((error) => error.constructor)).toEqual([TimeoutError, TimeoutError, TimeoutError]);
    });

    test('reports from a loop arrive while it still runs', async () => {
      const processor = (job) => {
        job.log('one');
        job.log('two\nlines');
        job.updateProgress({ step: 2 });
        spin();
      };
      const { job, logs } = await runOne(timed(LONG, processor), { prepare: cancelOnProgress('seen') });
      expect([job.progress, logs, job.failedReason]).toEqual([{ step: 2 }, ['one', 'two\nlines'], 'seen']);
    });

    test('a flood of reports keeps every line and the last progress, and is thinned', async () => {
      const processor = (job) => {
        for (let line = 0; line < 1500; line++) job.log(`line ${line}`);
        for (let step = 1; step <= 200_000; step++) job.updateProgress(step);
        return job.progress;
      };
      let updates = 0;
      const prepare = (worker) => worker.on('progress', () => updates++);
      const { job, logs } = await runOne(timed(LONG, processor), { prepare });
      expect([job.progress, job.returnvalue]).toEqual([200_000, 200_000]);
      expect(logs).toEqual(Array.from({ length: 1500 }, (_, line) => `line ${line}`));
      expect(updates).toBeLessThan(20_000);
    });

    test('UnrecoverableError, and a subclass of it, end the retries', async () => {
      class BadInput extends UnrecoverableError {}
      for (const Type of [UnrecoverableError, BadInput]) {
        const processor = () => Promise.reject(new Type('no use'));
        const { job, errors } = await runOne(timed(LONG, processor), thrice);
        expect([job.failedReason, errors.length, errors[0].constructor]).toEqual(['no use', 1, Type]);
      }
    });

    test('a processor that takes a signal answers a cancellation itself', async () => {
      const processor = async (job, _token, signal) => {
        job.updateProgress(1);
        await once(signal, 'abort');
        await job.log('cleaned up');
        throw new UnrecoverableError(`stopped: ${signal.reason}`);
      };
      const prepare = cancelOnProgress('by the user');
      const { job, errors, logs } = await runOne(timed(LONG, processor, { grace: LONG }), { ...thrice, prepare });
      expect([job.failedReason, errors.length, logs]).toEqual(['stopped: by the user', 1, ['cleaned up']]);
    });
  });

  test('each job sees the variables as they are then', async () => {
    const settings = { factor: 1 };
    const processor = timedProcessor(LONG, () => settings.factor++);
    const results = [(await runOne(processor)).job.returnvalue, (await runOne(processor)).job.returnvalue];
    settings.factor = 7;
    expect([...results, (await runOne(processor)).job.returnvalue]).toEqual([1, 1, 7]);
  });

  test('the limit may be a function of the job', async () => {
    const processor = timedProcessor((job) => job.data.seconds, spin);
    const reasonFor = async (data) => (await runOne(processor, { data })).job.failedReason;
    expect(await reasonFor({ seconds: 0.03 })).toBe('execution expired after 0.03 s');
    expect(await reasonFor({})).toMatch(/what limit\(job\) returns must be a number of seconds.*got undefined/);
  });

  test('retry: false ends the retries at an expiry', async () => {
    const { job, errors } = await runOne(timedProcessor(0.05, spin, { retry: false, name: 'spin' }), thrice);
    expect([job.failedReason, errors.length]).toEqual(['spin: execution expired after 0.05 s', 1]);
    expect(errors[0]).toBeInstanceOf(UnrecoverableError);
    expect(errors[0]).toMatchObject({ code: 'ERR_TIMEOUT', cause: expect.any(TimeoutError) });
  });

  test('retry: false knows an expiry whose class was replaced', async () => {
    const options = { retry: false, error: RangeError, message: 'too slow' };
    const { job, errors } = await runOne(timedProcessor(0.05, spin, options), thrice);
    expect([job.failedReason, errors.length, errors[0].cause.constructor]).toEqual(['too slow', 1, RangeError]);
  });

  test("retry: false leaves the processor's own errors, a TimeoutError too, to be retried", async () => {
    const processor = () => withDeadline(0, (deadline) => deadline.check());
    const { errors } = await runOne(timedProcessor(LONG, processor, { retry: false }), thrice);
    expect(errors.map((error) => error.constructor)).toEqual([TimeoutError, TimeoutError, TimeoutError]);
  });

  test('a job that ends waits for the reports that it did not await', async () => {
    const timed = timedProcessor(LONG, (job) => void job.log('late'));
    const { logs } = await runOne(async (job) => {
      const log = job.log.bind(job);
      job.log = (line) => new Promise((resolve) => setTimeout(resolve, 200)).then(() => log(line));
      await timed(job);
      await log('after');
    });
    expect(logs).toEqual(['late', 'after']);
  });

  test('a report that fails rejects, and warns', async () => {
    const warned = once(process, 'warning');
    const { job } = await runOne(timedProcessor(LONG, (job) => job.updateProgress({ done: 1n })));
    expect(job.failedReason).toMatch(/BigInt/);
    expect(await warned).toMatchObject([{ code: 'HARDSTOP_JOB_REPORT', message: expect.stringMatching(/BigInt/) }]);
  });

  test.each([
    ['job.remove()', (job) => job.remove()],
    ['job.moveToCompleted()', (job) => void job.moveToCompleted()],
    ['job.queue', (job) => job.queue.name],
  ])('%s fails with a clear error', async (what, processor) => {
    const { job } = await runOne(timedProcessor(LONG, processor));
    expect(job.failedReason).toContain(`${what} is not available in a timedProcessor`);
  });

  test.each([
    ['DelayedError', (job, token) => job.moveToDelayed(Date.now() + 20, token).then(() => new DelayedError())],
    ['WaitingError', (job, token) => job.moveToWait(token).then(() => new WaitingError())],
    ['RateLimitError', () => new RateLimitError()],
  ])('%s brings the job back, and is no failure', async (_name, leave) => {
    const processor = async (job, token) => {
      if (job.data.isBack) return 'came back';
      await job.updateData({ isBack: true });
      if (job.data.isBack) throw await leave(job, token);
    };
    const workerOptions = { limiter: { max: 100, duration: 20 } };
    const { job, errors } = await runOne(timedProcessor(LONG, processor, { retry: false }), { workerOptions });
    expect([job.returnvalue, errors]).toEqual(['came back', []]);
  });

  test('WaitingChildrenError parks the job until its child is done', async () => {
    const [parents, children] = [openQueue(redis), openQueue(redis)];
    const addChild = remote(async (parent) => void (await children.queue.add('child', {}, { parent })));
    const processor = async (job, token) => {
      if (job.data.hasChild) return Object.values(await job.getChildrenValues());
      await addChild({ id: job.id, queue: job.queueQualifiedName });
      await job.updateData({ hasChild: true });
      if (await job.moveToWaitingChildren(token)) throw new WaitingChildrenError();
    };
    const timed = timedProcessor(LONG, processor);
    await parents.queue.add('parent', {});
    const { job, errors } = await parents.finish((job, token) =>
      timed(job, token).finally(() => children.work(async () => 'from the child')),
    );
    expect([job.returnvalue, errors]).toEqual([['from the child'], []]);
  });

  test.each([
    ['takes no signal', (job) => (job.updateProgress(1), spin())],
    ['ignores its signal', (job, _token, signal) => (job.updateProgress(Number(signal.aborted)), spin())],
  ])('cancellation stops a processor that %s, and retries apply', async (_name, processor) => {
    const pool = createPool({ maxWorkers: 1 });
    onTestFinished(() => pool.close());
    const settings = { jobOptions: { attempts: 2 }, prepare: cancelOnProgress('enough') };
    const { job, errors } = await runOne(timedProcessor(LONG, processor, { strategy: pool, retry: false }), settings);
    expect([job.failedReason, pool.stats.busy]).toEqual(['enough', 0]);
    expect(errors.map((error) => error.name)).toEqual(['AbortError', 'AbortError']);
  });

  test('an answer to a cancellation stands, however long it takes to leave the worker', async () => {
    const processor = async (job, _token, signal) => {
      job.updateProgress(1);
      await once(signal, 'abort');
      process.nextTick(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2000));
      return 'partial result';
    };
    const { job } = await runOne(timedProcessor(LONG, processor), { prepare: cancelOnProgress('enough') });
    expect(job.returnvalue).toBe('partial result');
  });

  test('a cancellation with no reason still has a message', async () => {
    const processor = (job) => (job.updateProgress(1), spin());
    const { job } = await runOne(timedProcessor(LONG, processor), { prepare: cancelOnProgress() });
    expect(job.failedReason).toMatch(/aborted/);
  });

  test('the signal option stops a job, refuses later ones, and keeps no listener', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const processor = timedProcessor(LONG, (job) => job.data.isQuick ?? (job.updateProgress(1), spin()), { signal });
    expect((await runOne(processor, { data: { isQuick: true } })).state).toBe('completed');
    const prepare = (worker) => worker.on('progress', () => controller.abort(new Error('shutting down')));
    expect((await runOne(processor, { prepare })).job.failedReason).toBe('shutting down');
    expect((await runOne(processor, { data: { isQuick: true } })).job.failedReason).toBe('shutting down');
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  test.each(['thread', 'cooperative'])("with grace, the signal aborts at the limit: '%s'", async (strategy) => {
    const processor = async (job, _token, signal) => {
      if (!signal.aborted) await once(signal, 'abort');
      await job.log(`${signal.reason.name} ${Deadline.current.expired}`);
    };
    const { job, logs } = await runOne(timedProcessor(0.05, processor, { strategy, grace: LONG }));
    expect([job.failedReason, logs]).toEqual(['execution expired after 0.05 s', ['TimeoutError true']]);
  });
});
