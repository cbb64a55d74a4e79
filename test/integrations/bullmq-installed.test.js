import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { installPacked, succeed } from '../support/installed.js';
import { hasRedis, startRedis } from '../support/redis.js';
import { root, writeFiles } from '../support/scripts.js';

const IMPORTS = {
  mjs: `
    import { createRequire } from 'node:module';
    import { DelayedError, Queue, UnrecoverableError, Worker } from 'bullmq';
    import { Deadline, withDeadline } from 'hardstop';
    import { addWithDeadline, timedProcessor } from 'hardstop/bullmq';`,
  cjs: `
    const { createRequire } = require('node:module');
    const { DelayedError, Queue, UnrecoverableError, Worker } = require('bullmq');
    const { Deadline, withDeadline } = require('hardstop');
    const { addWithDeadline, timedProcessor } = require('hardstop/bullmq');`,
};

const APPLICATION = `
  const connection = { path: process.env.REDIS_SOCKET };
  const factor = 3;
  const spin = () => { for (;;); };

  async function attempt(limit, processor, { seconds = 1000, retry } = {}) {
    const queue = new Queue(crypto.randomUUID(), { connection });
    await withDeadline(seconds, () => addWithDeadline(queue, 'task', { n: 14 }, { attempts: 2 }));
    const timed = timedProcessor(limit, processor, { strategy: process.env.STRATEGY, retry });
    const worker = new Worker(queue.name, timed, { connection });
    worker.on('progress', (job, progress) => progress === 'cancel me' && worker.cancelJob(job.id, 'cancelled'));
    const failures = [];
    const { id } = await new Promise((resolve, reject) => {
      worker.on('error', reject).on('completed', resolve).on('failed', (job, error) => {
        failures.push(error instanceof UnrecoverableError ? 'final' : error.name);
        if (job.finishedOn) resolve(job);
      });
    });
    const job = await queue.getJob(id);
    const { logs } = await queue.getJobLogs(id);
    await Promise.all([worker.close(), queue.close()]);
    return [job.failedReason ?? job.returnvalue, ...failures, ...logs];
  }

  (async () => console.log(JSON.stringify({
    loadsBullmq: await attempt(1000, () => Object.keys(createRequire(process.argv[1]).cache).some((file) => /bullmq/.test(file))),
    good: await attempt(5000, (job) => (job.log('logged'), [job.data.n * factor, Deadline.current.remaining < 1001])),
    unrecoverable: await attempt(1000, () => { throw new UnrecoverableError('no use'); }),
    delayed: await attempt(1000, async (job, token) => {
      if (job.data.isBack) return 'came back';
      await job.updateData({ isBack: true });
      await job.moveToDelayed(Date.now() + 10, token);
      throw new DelayedError();
    }),
    loop: await attempt(0.05, spin),
    noRetry: await attempt(0.05, spin, { retry: false }),
    late: (await attempt(1000, (job) => job.log('ran'), { seconds: 0 })).slice(1),
    cancelled: await attempt(1000, (job, token, signal) => new Promise((resolve, reject) => {
      signal.addEventListener('abort', () => reject(new UnrecoverableError(signal.reason)));
      job.updateProgress('cancel me');
    })),
  })))();
`;

const TYPED = `
  import { Queue, Worker, type Job } from 'bullmq';
  import { addWithDeadline, timedProcessor } from 'hardstop/bullmq';

  const connection = { path: 'unused' };
  const double = async (job: Job<{ n: number }>) => job.data.n * 2;
  new Worker('q', timedProcessor(5, double, { retry: false }), { connection }).on('completed', (job) => job.data.n);
  new Worker<{ n: number }, number>('q', timedProcessor((job) => job.data.n, (job) => job.data.n), { connection });
  // @ts-expect-error: the result is not a number
  new Worker<{ n: number }, number>('q', timedProcessor(5, (job) => String(job.data.n)), { connection });

  const queue = new Queue<{ n: number }>('q', { connection });
  addWithDeadline(queue, 'task', { n: 1 }, { attempts: 2 }).then((job) => job.data.n.toFixed());
  // @ts-expect-error: the data does not suit the queue
  addWithDeadline(queue, 'task', { n: '1' });
`;

describe.skipIf(!hasRedis('the tests of hardstop/bullmq as installed'))('installed from npm pack', () => {
  let redis, folder, project;

  async function node(args, env) {
    const { stdout, stderr } = await succeed(process.execPath, args, {
      cwd: project,
      env: { REDIS_SOCKET: redis.path, ...env },
    });
    expect(stderr).toBe('');
    return stdout.trim();
  }

  beforeAll(async () => {
    redis = await startRedis();
    ({ project: folder, app: project } = await installPacked(['bullmq', '@types/node']));
  });
  afterAll(async () => {
    await redis?.stop();
    if (folder) rmSync(folder, { recursive: true, force: true });
  });

  test.each([
    ['mjs', 'thread'],
    ['mjs', 'process'],
    ['cjs', 'thread'],
    ['cjs', 'process'],
  ])('a .%s application runs jobs in a %s', async (extension, STRATEGY) => {
    writeFiles(project, { [`main.${extension}`]: IMPORTS[extension] + APPLICATION });
    expect(JSON.parse(await node([`main.${extension}`], { STRATEGY }))).toEqual({
      loadsBullmq: [false],
      good: [[42, true], 'logged'],
      unrecoverable: ['no use', 'final'],
      delayed: ['came back'],
      loop: ['execution expired after 0.05 s', 'TimeoutError', 'TimeoutError'],
      noRetry: ['execution expired after 0.05 s', 'final'],
      late: ['final'],
      cancelled: ['cancelled', 'final'],
    });
  });

  test("the types fit BullMQ's", async () => {
    writeFiles(project, { 'typed.mts': TYPED, 'typed.cts': TYPED });
    const flags = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node'];
    expect(await node([join(root, 'node_modules/typescript/bin/tsc'), ...flags, 'typed.mts', 'typed.cts'])).toBe('');
  });

  test('the examples in docs/queues.md print what their comments say', async () => {
    const examples = [...readFileSync(join(root, 'docs/queues.md'), 'utf8').matchAll(/^```js\n(.*?)^```/gms)];
    expect(examples).not.toHaveLength(0);
    for (const [, source] of examples) {
      writeFiles(project, { 'example.mjs': source });
      expect(source).toContain(`\n${(await node(['example.mjs'])).replace(/^/gm, '// ')}\n\n`);
    }
  });
});
