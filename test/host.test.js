// What a block, a kill or a worker's end must not do to the process around it.
import { execFileSync, spawnSync } from 'node:child_process';
import { chmodSync, cpSync, mkdtempSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative, resolve, sep } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PRELUDE } from './support/prelude.js';
import { resultOf, root, runScript } from './support/scripts.js';

const isolations = ['thread', 'process'];

function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'hardstop-host-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Node may be installed where only its owner can read, and may have shared libraries beside it. */
function copyNodeForAnyUser() {
  const [prefix, folder] = [resolve(process.execPath, '../..'), temporaryFolder()];
  chmodSync(folder, 0o755);
  const files = [process.execPath, ...process.report.getReport().sharedObjects];
  for (const file of files.filter((each) => each.startsWith(prefix + sep)))
    cpSync(realpathSync(file), join(folder, relative(prefix, file)));
  return join(folder, relative(prefix, process.execPath));
}

describe('a thread with an addon', () => {
  // The block says when its job has begun, and is stopped then.
  const start = `${PRELUDE}
    import bcrypt from 'bcrypt';
    const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
    const controller = new AbortController();
    const begun = h.remote(() => controller.abort());
    const after = new Int32Array(new SharedArrayBuffer(4));
    const hash = (...rest) => bcrypt.hash('pw', 13, ...rest);
    const threads = () => fs.readdirSync('/proc/self/task').length;
    await bcrypt.hash('pw', 4);
    const before = threads();
    const stop = (block) => h.timeout(3600, block, { strategy, signal: controller.signal }).catch((error) => error.name);`;
  const blocks = {
    'awaits it': 'const job = hash(); begun(); await job; after[0]++;',
    'spins beside it': 'hash().then(() => after[0]++); begun(); spin();',
    'spins after an await': 'await pause(1); hash().then(() => after[0]++); begun(); spin();',
    'spins in a timer': 'await new Promise(() => setTimeout(() => { hash(); begun(); spin(); }));',
    'spins in the callback of another':
      "hash(); await new Promise(() => bcrypt.hash('pw', 4, () => { begun(); spin(); }));",
    'spins with no job': "bcrypt.hashSync('pw', 4); begun(); spin();",
    'spins in microtasks with no job': "bcrypt.hashSync('pw', 4); begun(); for (;;) await null;",
    'spins at the end of its stack':
      "bcrypt.hashSync('pw', 4); begun(); const dive = () => { try { dive(); } catch { for (;;); } }; dive();",
    'keeps two going':
      'const lane = async () => { for (;;) { await hash(); after[0]++; } }; lane(); lane(); begun(); await new Promise(() => {});',
  };

  test.runIf(process.platform === 'linux').each(Object.entries(blocks))(
    'ends, and the host lives, if the block %s',
    async (_name, code) => {
      const result = await resultOf(`${start}
        const outcome = await stop(async () => { ${code} });
        await strategy.close();
        await until(() => threads() <= before);
        print([outcome, after[0], await h.timeout(60, async () => bcrypt.compare('pw', await bcrypt.hash('pw', 4)))]);`);
      expect(result).toEqual(['AbortError', 0, true]);
    },
  );

  test.runIf(process.platform === 'linux').each(['awaits it', 'spins beside it', 'spins with no job'])(
    'lets the host exit with its own code, if the block %s',
    async (name) => {
      const program = `${start} await stop(async () => { ${blocks[name]} }); process.exit(7);`;
      expect(await runScript(program)).toMatchObject({ code: 7, stderr: '' });
    },
  );

  test.each([
    ['passes its limit', "(await h.tryTimeout(0.05, () => bcrypt.hash('pw', 14))).status", 'timeout'],
    ['leaves it behind', "await h.timeout(60, () => (void bcrypt.hash('pw', 15), 'done'))", 'done'],
    [
      'is nested in one that is stopped',
      "await codeOf(h.timeout(1.5, () => h.timeout(60, async () => { for (;;) await Promise.all([12, 13].map((cost) => bcrypt.hash('pw', cost))); })))",
      'ERR_TIMEOUT',
    ],
    [
      'has an unhandled rejection',
      "await codeOf(h.timeout(60, async () => { Promise.reject(new Error()); for (;;) await bcrypt.hash('pw', 4); }))",
      'ERR_WORKER_EXIT',
    ],
    ['exits', "await codeOf(h.timeout(60, () => (bcrypt.hash('pw', 13), process.exit(3))))", 'ERR_WORKER_EXIT'],
  ])('does not abort the host when its block %s', async (_name, call, outcome) => {
    expect(await resultOf(`${PRELUDE} import bcrypt from 'bcrypt'; print(${call});`, { limit: 25 })).toBe(outcome);
  });
});

const hasCompiler = spawnSync('cc', ['--version']).status === 0;

function compileAddon(name) {
  const addon = join(temporaryFolder(), 'addon.node');
  const source = join(root, `test/fixtures/addons/${name}.c`);
  execFileSync('cc', ['-shared', '-fPIC', `-DMODULE_VERSION=${process.versions.modules}`, '-o', addon, source]);
  return readFileSync(addon);
}

test.runIf(hasCompiler).each([
  ['at once', ''],
  ['once its thread counts as stuck', 'await strategy.close();'],
])('a block that is stopped inside an addon, which returns %s, does not abort the host', async (_name, wait) => {
  const files = {
    'node_modules/slow/slow.node': compileAddon('long-call'),
    'node_modules/slow/index.js': "const addon = require('./slow.node'); exports.hold = (words) => addon.hold(words);",
  };
  const program = `${PRELUDE}
    import { hold } from 'slow';
    const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
    const controller = new AbortController();
    const words = new Int32Array(new SharedArrayBuffer(8));
    let hasEnded = false;
    process.on('worker', (thread) => thread.on('exit', () => (hasEnded ||= controller.signal.aborted)));
    const call = h.timeout(3600, () => (hold(words), spin()), { strategy, signal: controller.signal });
    await until(() => Atomics.load(words, 0));
    controller.abort();
    const outcome = await call.catch((error) => error.name);
    ${wait}
    Atomics.store(words, 1, 1);
    await until(() => hasEnded);
    print(outcome);`;
  expect(await resultOf(program, { files })).toBe('AbortError');
});

test.runIf(hasCompiler)('an addon that cannot be loaded in a thread points to processes', async () => {
  const files = {
    'node_modules/old/old.node': compileAddon('main-thread-only'),
    'node_modules/old/index.js': "require('./old.node'); exports.answer = () => 42;",
  };
  const program = `${PRELUDE}
    import { answer } from 'old';
    const fail = (block) => h.timeout(60, block).catch(({ code, message }) => [code, message.split('\\n').at(-1)]);
    print([await fail(() => answer()), await fail(() => import('old')), await h.timeout(60, () => answer(), { strategy: 'process' })]);`;
  const refusal = ['ERR_CAPTURE', expect.stringContaining("{ strategy: 'process' }")];
  expect(await resultOf(program, { files })).toEqual([refusal, refusal, 42]);
});

describe.each(isolations)('in a %s', (isolation) => {
  const pool = (options = '') => `const strategy = h.createPool({ isolation: '${isolation}', ${options} });`;

  test.each([
    ['one text', "'x'.repeat(70 * 2 ** 20)"],
    ['rows', 'Array.from({ length: 700_000 }, (_, id) => ({ id, name: `the row numbered ${id}`, score: id / 7 }))'],
  ])("70 MB of %s, which the caller's heap has no room for, is refused", async (_name, code) => {
    const program = `${PRELUDE} ${pool('execArgv: [], env: {}')}
      import { getHeapStatistics } from 'node:v8';
      const ballast = [];
      while (getHeapStatistics().used_heap_size < (400 - 48) * 2 ** 20) ballast.push(new Array(2 ** 17).fill(0.5));
      const refused = await h.timeout(60, () => ${code}, { strategy }).then(() => 'copied', (error) => [error.code, error.message]);
      const small = await h.timeout(60, () => 'x'.repeat(2 ** 23), { strategy });
      ballast.length = 0;
      print([refused, small.length, (await h.timeout(60, () => ${code}, { strategy })).length > 0]);`;
    expect(await resultOf(program, { flags: ['--max-old-space-size=400'] })).toEqual([
      ['ERR_CAPTURE', expect.stringMatching(/result, about \d+ MB.*\n.*Buffer/)],
      2 ** 23,
      true,
    ]);
  });

  test('remote calls made in time are all delivered, though the first holds the caller past the limit', async () => {
    const result = await resultOf(`${PRELUDE} ${pool()}
      const seen = [];
      const log = h.remote((n) => {
        seen.push(n);
        if (n === 1) while (!fs.existsSync('sent'));
        for (const end = performance.now() + (n === 1 ? 1100 : 5); performance.now() < end; );
      });
      const block = () => { for (let n = 1; n <= 6; n++) log(n); fs.writeFileSync('sent', ''); spin(); };
      print([await codeOf(h.timeout(1, block, { strategy })), seen]);`);
    expect(result).toEqual(['ERR_TIMEOUT', [1, 2, 3, 4, 5, 6]]);
  });

  test.each([
    ['-r', { flags: ['-r', './preload.cjs'] }],
    ['NODE_OPTIONS', { env: { NODE_OPTIONS: '--require ./preload.cjs' } }],
  ])('a preload given by %s may make a call, whose own workers do not run it again', async (_name, options) => {
    // Each worker inherits the depth of whoever started it.
    const preload = `
      const depth = (process.env.DEPTH = Number(process.env.DEPTH ?? -1) + 1);
      require('node:fs').appendFileSync('depths', String(depth));
      if (depth < 3) globalThis.answer = require('hardstop').timeout(60, () => 42, { strategy: '${isolation}' });`;
    const program = `${PRELUDE}
      const inWorker = await h.timeout(60, () => (0, eval)('answer'), { strategy: '${isolation}' });
      print([await answer, inWorker, Math.max(...fs.readFileSync('depths', 'utf8'))]);`;
    expect(await resultOf(program, { ...options, files: { 'preload.cjs': preload } })).toEqual([42, 42, 1]);
  });

  test.each([
    ['its pool is closed', '', 'await strategy.close();'],
    [
      'it has had its calls',
      'maxCallsPerWorker: 1',
      "await until(() => !fs.existsSync('scratch')); await strategy.close();",
    ],
    ['it is idle', 'idleTimeout: 0.01', "await until(() => !fs.existsSync('scratch')); await strategy.close();"],
  ])("a worker's exit handlers run when %s", async (_name, options, ending) => {
    const { stdout } = await runScript(
      `${PRELUDE} ${pool(options)}
      const block = () => { fs.writeFileSync('scratch', ''); process.on('exit', () => { console.log('leaving'); fs.rmSync('scratch'); }); };
      await h.timeout(60, block, { strategy });
      ${ending}
      print(fs.existsSync('scratch'));`,
      { limit: 20 },
    );
    expect(stdout).toBe('leaving\nfalse\n');
  });

  test('an exit handler that never ends does not hold close()', async () => {
    const result = await resultOf(`${PRELUDE} ${pool()}
      await h.timeout(60, () => void process.on('exit', () => { fs.writeFileSync('begun', ''); spin(); }), { strategy });
      await strategy.close();
      print(fs.existsSync('begun'));`);
    expect(result).toBe(true);
  });

  test('reading the standard input gives it, or is refused', async () => {
    const program = `${PRELUDE} ${pool()}
      import { createInterface } from 'node:readline';
      import { text } from 'node:stream/consumers';
      const blocks = [
        () => text(process.stdin),
        () => new Promise((resolve) => process.stdin.on('data', resolve).on('end', resolve)),
        async () => { for await (const line of createInterface({ input: process.stdin })) return line; },
        () => process.stdin.read(),
        () => fs.readFileSync(0, 'utf8'),
        () => String(process.stdin.isTTY),
      ];
      const results = [];
      for (const block of blocks) results.push(await h.timeout(60, block, { strategy }).catch((error) => error.path));
      print(results);`;
    const refused = 'process.stdin';
    expect(await resultOf(program, { input: 'typed' })).toEqual([
      ...Array(4).fill(refused),
      isolation === 'thread' ? 'typed' : refused,
      'undefined',
    ]);
  });
});

test('memoryMb on threads warns when a flag of the process beats it, and only then', async () => {
  const program = `${PRELUDE} for (const memoryMb of [64, 16, 100]) await h.timeout(60, () => 1, { strategy: h.createPool({ memoryMb }) });`;
  const warnings = async (...flags) => (await runScript(program, { flags })).stderr.match(/HARDSTOP_MEMORY_CAP.*/g);
  expect(await warnings('--max-old-space-size=2048')).toEqual([expect.stringMatching(/64.*--max-old-space-size/)]);
  expect(await warnings()).toBe(null);
  expect(await warnings('--max-semi-space-size=64')).toBe(null);
});

test('an unsafeTimeout ends although one inside it ends in the same moment, and is caught', async () => {
  // A native call holds the thread while both timers fire.
  const program = `${PRELUDE}
    const options = { acknowledgeRisk: true };
    const swallow = (limit, block) => () => { try { h.unsafeTimeout(limit, block, options); } catch {} spin(); };
    const native = () => execSync('sleep 0.06');
    const blocks = [swallow(0.02, spin), swallow(0.0185, spin), swallow(0.01, native), swallow(0.015, swallow(0.01, native))];
    const allowed = new Set();
    for (let round = 0; round < 10; round++)
      for (const block of blocks) try { h.unsafeTimeout(0.02, block, options); } catch (error) { allowed.add(error.allowed); }
    await pause(1);
    print([...allowed]);`;
  expect(await resultOf(program, { limit: 40 })).toEqual([0.02]);
});

describe('worker processes', () => {
  test("follow the host's file mask", async () => {
    const modes = await resultOf(`${PRELUDE}
      const modeOf = (file) => h.timeout(60, () => (fs.writeFileSync(file, ''), fs.statSync(file).mode & 0o777), { strategy: 'process' });
      process.umask(0o022);
      const first = await modeOf('first');
      process.umask(0o077);
      print([first, await modeOf('second')]);`);
    expect(modes).toEqual([0o644, 0o600]);
  });

  test.runIf(process.getuid?.() === 0)('give up root with the host, and can still be killed', async () => {
    const result = await resultOf(`${PRELUDE}
      process.execPath = ${JSON.stringify(copyNodeForAnyUser())};
      // Some builds of Node read this file from their own folder, and do not start if they may not.
      process.env.OPENSSL_CONF = '/dev/null';
      process.chdir('/');
      const strategy = h.createPool({ isolation: 'process' });
      const controller = new AbortController();
      let pid;
      const started = h.remote((id) => (pid = id));
      const old = h.tryTimeout(3600, () => { started(process.pid); spin(); }, { strategy, signal: controller.signal });
      await until(() => pid);
      process.setgid(65534);
      process.setuid(65534);
      const ids = await h.timeout(60, () => [process.getuid(), process.getgid()], { strategy });
      controller.abort();
      await strategy.close();
      print([ids, (await old).error.name, fs.existsSync('/proc/' + pid)]);`);
    expect(result).toEqual([[65534, 65534], 'AbortError', false]);
  });

  test.each(['SIGTERM', 'SIGINT'])('finish their calls when they and a host that traps it get %s', async (signal) => {
    const result = await resultOf(`${PRELUDE}
      const trapped = new Promise((resolve) => process.on('${signal}', resolve));
      const shutDown = h.remote(async (pid) => { for (const each of [pid, process.pid]) process.kill(each, '${signal}'); await trapped; });
      const finished = await h.timeout(60, async () => (await shutDown(process.pid), 'finished'), { strategy: 'process' });
      const own = await h.timeout(60, () => (process.kill(process.pid, '${signal}'), pause(30_000)), { strategy: 'process' }).catch((error) => error.signal);
      print([finished, own]);`);
    expect(result).toEqual(['finished', signal]);
  });
});

test('a stopped thread whose termination is lost ends itself, and so cannot hold up an exit', async () => {
  const program = `${PRELUDE}
    import { createRequire as requireFor } from 'node:module';
    const load = requireFor(import.meta.url);
    const word = new Int32Array(new SharedArrayBuffer(4));
    const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
    const ended = new Promise((resolve) => process.once('worker', (worker) => {
      worker.terminate = () => (Atomics.store(word, 0, 1), new Promise(() => {}));
      worker.once('exit', resolve);
    }));
    const block = () => { while (!Atomics.load(word, 0)); load('./late.mjs'); };
    const { status } = await h.tryTimeout(0.05, block, { strategy });
    const alive = setInterval(() => {}, 1000);
    await ended;
    clearInterval(alive);
    print(status);`;
  expect(await resultOf(program, { files: { 'late.mjs': 'export {};' } })).toBe('timeout');
});
