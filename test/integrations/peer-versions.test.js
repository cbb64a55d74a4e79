import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { installPacked, succeed } from '../support/installed.js';
import { hasRedis, startRedis } from '../support/redis.js';
import { root, writeFiles } from '../support/scripts.js';

const readManifest = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
const PEERS = Object.keys(readManifest(root).peerDependencies);

let project, tarball;
let lastApp = 0;

beforeAll(async () => {
  ({ project } = await installPacked([]));
  const packed = join(project, 'package');
  tarball = join(
    packed,
    readdirSync(packed).find((name) => name.endsWith('.tgz')),
  );
});
afterAll(() => project && rmSync(project, { recursive: true, force: true }));

/** Installs hardstop in a new application that already has `folders`, which maps each package's name to its files. */
async function installBeside(folders) {
  const app = join(project, `app-${++lastApp}`);
  // npm links a folder and does not fetch its dependencies, but checks its version against peer ranges as ever.
  const dependencies = Object.fromEntries(Object.entries(folders).map(([name, folder]) => [name, `file:${folder}`]));
  writeFiles(app, { 'package.json': JSON.stringify({ name: 'app', type: 'module', dependencies }) });
  const flags = ['--offline', '--no-audit', '--ignore-scripts', '--no-bin-links', '--no-install-links'];
  const install = (...specs) =>
    succeed('npm', ['install', ...flags, '--no-legacy-peer-deps', '--strict-peer-deps', ...specs], { cwd: app });
  await install();
  await install(tarball);
  return app;
}

async function resultIn(app, source, env) {
  writeFiles(app, { 'main.js': source });
  const { stdout, stderr } = await succeed(process.execPath, ['main.js'], { cwd: app, env });
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

const USES_NO_INTEGRATION = `import { timeout } from 'hardstop'; console.log(await timeout(3600, () => 6 * 7));`;
const devDependency = (alias) => join(root, 'node_modules', alias);

test.each([
  ['fastify', 'fastify4', /^4\./],
  ['mysql2', 'mysql2-old', /^3\.15\./],
  ['piscina', 'piscina4', /^4\./],
  ['tinypool', 'tinypool1', /^1\./],
  ['bullmq', 'bullmq4', /^4\./],
])('hardstop installs and runs beside an old %s', async (name, alias, version) => {
  const app = await installBeside({ [name]: devDependency(alias) });
  expect(readManifest(join(app, 'node_modules', name)).version).toMatch(version);
  expect(await resultIn(app, USES_NO_INTEGRATION)).toBe(42);
});

test.each(['0.0.1', '99.0.0', '99.0.0-beta.1'])(
  'hardstop installs beside version %s of every peer',
  async (version) => {
    const folders = Object.fromEntries(PEERS.map((name) => [name, join(project, version, name)]));
    for (const name of PEERS) writeFiles(folders[name], { 'package.json': JSON.stringify({ name, version }) });
    const app = await installBeside(folders);
    for (const name of PEERS) expect(readManifest(join(app, 'node_modules', name)).version).toBe(version);
    expect(await resultIn(app, USES_NO_INTEGRATION)).toBe(42);
  },
);

test('timedProcessor says that it needs a newer BullMQ', async () => {
  const source = `
    import { timedProcessor } from 'hardstop/bullmq';
    try {
      timedProcessor(1, () => {});
      console.log('"accepted"');
    } catch (error) {
      console.log(JSON.stringify(String(error)));
    }`;
  const app = await installBeside({ bullmq: devDependency('bullmq1') });
  expect(await resultIn(app, source)).toMatch(/^TypeError: timedProcessor needs a newer BullMQ.*upgrade bullmq to 2/);
});

const RUNS_JOBS = `
  import { DelayedError, Queue, UnrecoverableError, Worker } from 'bullmq';
  import { Deadline, withDeadline } from 'hardstop';
  import { addWithDeadline, timedProcessor } from 'hardstop/bullmq';

  const connection = { path: process.env.REDIS_SOCKET };
  const spin = () => { for (;;); };

  async function runJob(processor, { limit = 3600, seconds = 1000, retry } = {}) {
    const queue = new Queue(crypto.randomUUID(), { connection });
    const { id } = await withDeadline(seconds, () => addWithDeadline(queue, 'task', { n: 21 }, { attempts: 2 }));
    const worker = new Worker(queue.name, timedProcessor(limit, processor, { retry }), { connection });
    const errors = [];
    await new Promise((resolve, reject) => {
      worker.on('error', reject).on('completed', resolve).on('failed', (job, error) => {
        errors.push(error.name);
        if (job.finishedOn) resolve();
      });
    });
    const { returnvalue, progress } = await queue.getJob(id);
    const { logs } = await queue.getJobLogs(id);
    await Promise.all([worker.close(), queue.close()]);
    return errors.length > 0 ? errors : [returnvalue, progress, ...logs];
  }

  console.log(JSON.stringify({
    reports: await runJob((job) => (job.log('logged'), job.updateProgress(50), job.data.n * 2)),
    hasDeadline: await runJob(() => Deadline.current.remaining < 1001),
    retried: await runJob(spin, { limit: 0.05 }),
    notRetried: await runJob(spin, { limit: 0.05, retry: false }),
    late: await runJob(() => 'ran', { seconds: 0 }),
    unrecoverable: await runJob(() => { throw new UnrecoverableError('no use'); }),
    refusedMethod: await runJob((job) => job.remove()),
    delayed: await runJob(async (job, token) => {
      if (job.data.isBack) return 'came back';
      await job.updateData({ isBack: true });
      await job.moveToDelayed(Date.now() + 10, token);
      throw new DelayedError();
    }),
  }));
`;

describe.skipIf(!hasRedis('the test of hardstop/bullmq on BullMQ 4'))('with Redis', () => {
  let redis;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis?.stop());

  test('jobs run, expire and keep their deadlines on BullMQ 4', async () => {
    const app = await installBeside({ bullmq: devDependency('bullmq4') });
    expect(await resultIn(app, RUNS_JOBS, { REDIS_SOCKET: redis.path })).toEqual({
      reports: [42, 50, 'logged'],
      hasDeadline: [true, 0],
      retried: ['TimeoutError', 'TimeoutError'],
      notRetried: ['UnrecoverableError'],
      late: ['UnrecoverableError'],
      unrecoverable: ['UnrecoverableError'],
      refusedMethod: ['TypeError', 'TypeError'],
      delayed: ['came back', 0],
    });
  });
});
