// What each mode can and cannot stop or survive: the table in docs/isolation.md.
import { existsSync, readFileSync } from 'node:fs';
import { createPool, timeout } from 'hardstop';
import { describe, expect, onTestFinished, test } from 'vitest';
import { LONG, until } from './support/blocks.js';
import { PRELUDE } from './support/prelude.js';
import { resultOf, runScript } from './support/scripts.js';

const onLinux = test.runIf(process.platform === 'linux');

/** An orphan is reaped by the system's first process, which in a container may never do it. */
const isRunning = (pid) => {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
};

describe.each(['thread', 'process'])('in a %s', (strategy) => {
  test('lines printed before the kill appear, in order, before the rejection', async () => {
    const { stdout, stderr } = await runScript(`${PRELUDE}
      const block = () => { console.log('one'); process.stdout.write(Buffer.from('two\\n')); console.error('aside'); console.log('three'); spin(); };
      await h.timeout(1, block, { strategy: '${strategy}' }).catch(() => console.log('rejected'));`);
    expect({ stdout, stderr }).toEqual({ stdout: 'one\ntwo\nthree\nrejected\n', stderr: 'aside\n' });
  });

  test('endless printing waits for a stalled reader, and fills no memory', async () => {
    const backlog = await resultOf(`${PRELUDE}
      Object.assign(process.stdout, { _write() {}, _writev() {} });
      await h.tryTimeout(1, () => { for (;;) console.log('x'.repeat(10_000)); }, { strategy: '${strategy}' });
      fs.writeSync(1, String(process.stdout.writableLength));
      process.exit();`);
    expect(backlog).toBeGreaterThan(0);
    expect(backlog).toBeLessThan(8 * 2 ** 20);
  });

  test('many small objects past memoryMb fail the call, and the pool goes on', async () => {
    const result = await resultOf(
      `${PRELUDE}
      const strategy = h.createPool({ isolation: '${strategy}', memoryMb: 64 });
      const hog = () => { for (let list = null; ; ) list = { list, text: 'x' + Math.random() }; };
      const churn = () => { let n = 0; for (let i = 0; i < 3e6; i++) n += [i, { i }, 'x' + i].length; return n; };
      print([await codeOf(h.timeout(3600, hog, { strategy })), await codeOf(h.timeout(3600, churn, { strategy }))]);`,
      { allowStderr: true },
    );
    expect(result).toEqual(['ERR_WORKER_OUT_OF_MEMORY', 'ok']);
  });
});

test('a blocked caller relays what was printed before the kill', async () => {
  const { stdout } = await runScript(
    `${PRELUDE} try { h.timeoutSync(1, () => { console.log('one'); spin(); }); } catch { console.log('thrown'); }`,
  );
  expect(stdout).toBe('one\nthrown\n');
});

describe('threads', () => {
  test('a killed block stops working', async () => {
    const stopped = await resultOf(`${PRELUDE}
      const events = collectEvents();
      const count = new BigInt64Array(new SharedArrayBuffer(8));
      await h.tryTimeout(0.2, () => { for (;;) Atomics.add(count, 0, 1n); });
      let before;
      do { before = Atomics.load(count, 0); await pause(300); } while (before !== Atomics.load(count, 0));
      print(before > 0n);`);
    expect(stopped).toBe(true);
  });

  onLinux('one in a native call rejects, is reported, and is one of a bounded number', async () => {
    // Opening a pipe that nobody writes to holds a thread until the test lets it go.
    const result = await resultOf(`${PRELUDE}
      execSync('mkfifo gate');
      const events = collectEvents();
      const stuck = () => events.filter(({ state }) => state === 'stuck').length;
      const strategy = h.createPool({ maxWorkers: 1 });
      const hold = () => codeOf(h.timeout(0.1, () => fs.openSync('gate', 'r'), { strategy, trace: true }));
      const first = await hold();
      const served = await h.timeout(60, () => 'served', { strategy });
      await until(() => stuck() === 1);
      let last, calls = 0;
      while ((last = await hold()) === 'ERR_TIMEOUT') calls++;
      const gate = fs.openSync('gate', 'w');
      while ((await codeOf(h.timeout(60, () => 1, { strategy }))) !== 'ok') await pause(10);
      print({ first, served, last, bounded: calls < 30 });`);
    expect(result).toEqual({ first: 'ERR_TIMEOUT', served: 'served', last: 'ERR_POOL_FULL', bounded: true });
  });

  test("one ends even if the termination lands in its inspector's evaluation", async () => {
    const result = await resultOf(`${PRELUDE}
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      const wasAsked = new Int32Array(new SharedArrayBuffer(4));
      // Asking for its stack reads this.
      const get = () => (Atomics.store(wasAsked, 0, 1), spin());
      const block = () => (Object.defineProperty(Error, 'prepareStackTrace', { get }), spin());
      let status;
      // On a busy machine the thread may be terminated before it has been asked.
      while (!wasAsked[0]) {
        let hasEnded = false;
        process.once('worker', (worker) => worker.once('exit', () => (hasEnded = true)));
        ({ status } = await h.tryTimeout(0.2, block, { strategy, trace: true }));
        await until(() => hasEnded);
      }
      print(status);`);
    expect(result).toBe('timeout');
  });

  test('stopping one while it loads ES modules does not crash the caller', async () => {
    const numbers = [...Array(40).keys()];
    const files = {
      ...Object.fromEntries(numbers.map((n) => [`node_modules/mixed/${n}.mjs`, `export default ${n};`])),
      'node_modules/mixed/index.js': `for (const n of [${numbers}]) require('./' + n + '.mjs'); exports.answer = () => 42;`,
    };
    const program = `${PRELUDE}
      import { answer } from 'mixed';
      for (let round = 0; round < 40; round++) {
        const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
        await strategy.warm();
        await h.tryTimeout(60, () => answer(), { strategy, signal: AbortSignal.timeout(1 + (round % 15)) });
        await strategy.close();
      }
      print('survived');`;
    expect(await resultOf(program, { files, allowStderr: true })).toBe('survived');
  });

  test('buffers are not counted against memoryMb', async () => {
    const program = `${PRELUDE} print(await h.timeout(60, () => Buffer.alloc(2 ** 27, 1).length, { strategy: h.createPool({ memoryMb: 32 }) }));`;
    expect(await resultOf(program)).toBe(2 ** 27);
  });

  test('a fatal signal takes the caller too', async () => {
    expect(
      await runScript(`${PRELUDE} await h.timeout(60, () => process.kill(process.pid, 'SIGKILL'));`),
    ).toMatchObject({ signal: 'SIGKILL' });
  });

  onLinux("a block's child process outlives it", async () => {
    const pid = await resultOf(`${PRELUDE}
      const controller = new AbortController();
      const started = h.remote((pid) => { print(pid); controller.abort(); });
      await codeOf(h.timeout(60, () => { started(spawn('sleep', ['60'], { stdio: 'ignore' }).pid); spin(); }, { signal: controller.signal }));`);
    expect(isRunning(pid)).toBe(true);
    process.kill(pid);
  });
});

describe('processes', () => {
  test("performance's clock counts from the host's start, and its origin says so", async () => {
    const hostAge = performance.now();
    const strategy = createPool({ isolation: 'process' });
    onTestFinished(() => strategy.close());
    const clock = await timeout(LONG, () => ({ now: performance.now(), origin: performance.timeOrigin }), { strategy });
    expect(clock.now).toBeGreaterThan(hostAge);
    expect(Math.abs(clock.origin - performance.timeOrigin)).toBeLessThan(hostAge);
  });

  onLinux.each([
    ['is in a native call', "pbkdf2Sync('a', 'b', 2 ** 31 - 1, 64, 'sha512')"],
    ['is in execSync', "execSync('sleep 3600')"],
    ['traps SIGTERM', "process.on('SIGTERM', () => {}); spin()"],
  ])('one that %s is really ended, with its children', async (_name, code) => {
    const pids = await resultOf(`${PRELUDE}
      const block = () => { fs.writeFileSync('pids', JSON.stringify([process.pid, spawn('sleep', ['3600']).pid])); ${code}; };
      do await h.tryTimeout(0.5, block, { strategy: 'process' }); while (!fs.existsSync('pids'));
      const pids = JSON.parse(fs.readFileSync('pids', 'utf8'));
      await until(() => !fs.existsSync('/proc/' + pids[0]));
      print(pids);`);
    await until(() => !pids.some(isRunning));
    expect(existsSync(`/proc/${pids[0]}`)).toBe(false);
  });

  onLinux('a spinning child ends when its parent is killed', async () => {
    const program = `${PRELUDE} await h.timeout(3600, () => { console.log(process.pid); spin(); }, { strategy: 'process' });`;
    const { stdout, signal } = await runScript(program, { onOutput: (_output, parent) => parent.kill('SIGKILL') });
    expect(signal).toBe('SIGKILL');
    await until(() => !isRunning(Number(stdout)));
  });

  test.each([
    ['one growing array', 'const all = []; for (;;) all.push(all.length + 0.5);'],
    ['Buffers', 'const all = []; for (;;) all.push(Buffer.alloc(2 ** 20, 1));'],
  ])('%s past memoryMb fails the call', async (_name, code) => {
    const program = `${PRELUDE} print(await codeOf(h.timeout(3600, () => { ${code} }, { strategy: h.createPool({ isolation: 'process', memoryMb: 64 }) })));`;
    expect(await resultOf(program, { allowStderr: true })).toBe('ERR_WORKER_OUT_OF_MEMORY');
  });

  test('a crash fails only its own call', async () => {
    const options = { strategy: 'process' };
    await expect(timeout(LONG, () => process.kill(process.pid, 'SIGKILL'), options)).rejects.toMatchObject({
      code: 'ERR_WORKER_EXIT',
      signal: 'SIGKILL',
    });
    const pid = await timeout(LONG, () => process.pid, options);
    process.kill(pid, 'SIGKILL');
    expect(await timeout(LONG, () => process.pid, options)).not.toBe(pid);
  });

  test('shared memory is refused', async () => {
    const shared = new Int32Array(new SharedArrayBuffer(4));
    await expect(timeout(LONG, () => shared[0], { strategy: 'process' })).rejects.toThrow(
      /shared, shared memory, which another process/,
    );
  });
});

test('unsafeTimeout waits out a native call, and cooperative waits out a loop', async () => {
  const result = await resultOf(`${PRELUDE}
    const finished = [];
    try { h.unsafeTimeout(0.2, () => execSync('sleep 0.4; touch late'), { acknowledgeRisk: true }); } catch (error) { finished.push(error.code, fs.existsSync('late')); }
    const block = () => { for (const end = Date.now() + 30; Date.now() < end; ); finished.push('to the end'); };
    finished.push(await codeOf(h.timeout(0.01, block, { strategy: 'cooperative' })));
    print(finished);`);
  expect(result).toEqual(['ERR_TIMEOUT', true, 'to the end', 'ERR_TIMEOUT']);
});

describe.each([
  ['unsafeTimeout', '(block) => h.unsafeTimeout(0.5, block, { acknowledgeRisk: true })'],
  ['cooperative', "(block) => h.timeout(0.5, block, { strategy: 'cooperative' })"],
])('%s shares its fate with the caller', (_name, guard) => {
  const attempt = (code, options) =>
    runScript(
      `${PRELUDE} try { await (${guard})(() => { ${code} }); } catch {} await pause(100); print('survived');`,
      options,
    );

  test.each([
    ['process.exit(3);', { code: 3 }],
    ['setTimeout(() => { throw new Error(); });', { code: 1 }],
    ["process.kill(process.pid, 'SIGKILL');", { signal: 'SIGKILL' }],
  ])('%s', async (code, ending) => {
    expect(await attempt(code)).toMatchObject({ ...ending, stdout: '' });
  });

  test('a timer that spins holds the thread', async () => {
    expect(await attempt('setTimeout(spin);', { limit: 2 })).toMatchObject({ signal: 'SIGKILL', stdout: '' });
  });

  onLinux('children live on', async () => {
    const code =
      "const child = spawn('sleep', ['60'], { stdio: 'ignore' }); child.unref(); print(child.pid); for (const end = Date.now() + 700; Date.now() < end; );";
    const pid = parseInt((await attempt(code)).stdout);
    expect(isRunning(pid)).toBe(true);
    process.kill(pid);
  });
});
