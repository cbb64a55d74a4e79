// What capture may cost the calling thread.
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { Deadline, timeLimited, timeout, tryTimeout, withDeadline } from 'hardstop';
import { collectEvents, withVirtualClock } from 'hardstop/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import webpack from 'webpack';
import { LONG } from './support/blocks.js';
import { resultOf, root, run, runScript, writeFiles } from './support/scripts.js';

function scratchFolder(files) {
  const folder = mkdtempSync(join(root, '.cache', 'scratch-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  writeFiles(folder, files);
  return folder;
}

/** Rows, one of which tells when the copy has come to it. A module's getters are read, not copied. */
function rowsWithProbe(count, at, reached) {
  const rows = Array.from({ length: count }, (_, id) => ({ id }));
  rows[at] = Object.defineProperties({}, { __esModule: { value: true }, probe: { get: () => (reached(), Math.max) } });
  return rows;
}

describe('capture is bounded', () => {
  test.each([
    ['its own deadline', 'timeout', (rows) => tryTimeout(Deadline.in(1), () => rows.length)],
    ['an enclosing one', 'error', (rows) => withDeadline(1, () => tryTimeout(LONG, () => rows.length))],
    [
      'the deadline of a timeLimited call',
      'error',
      (rows) => timeLimited(Deadline.in(1), (all) => all.length)(rows).catch((error) => ({ status: 'error', error })),
    ],
  ])('by %s', (_name, status, call) =>
    withVirtualClock(async (clock) => {
      let hasGoneOn = false;
      const late = rowsWithProbe(50_000, 49_999, () => (hasGoneOn = true));
      const early = rowsWithProbe(1, 0, () => clock.advance(2));
      const outcome = await call([early, [[[late]]]]);
      expect([outcome.status, outcome.error.code, outcome.error.phase, hasGoneOn]).toEqual([
        status,
        'ERR_TIMEOUT',
        'waiting',
        false,
      ]);
    }),
  );

  test('an array of too many objects is refused before it is copied, unless they are few and repeated', async () => {
    // The heap has no room for a copy, which would be refused with other words.
    const program = `
      import { timeout } from 'hardstop';
      const rows = Array.from({ length: 6_000_000 }, () => ({}));
      const refusal = await timeout(60, () => rows.length).catch((error) => error.message);
      rows.fill(rows[0]);
      console.log(JSON.stringify([refusal, await timeout(60, () => rows.length)]));`;
    expect(await resultOf(program, { flags: ['--max-old-space-size=700'] })).toEqual([
      expect.stringMatching(/block → rows, where the copy came to more than 5,000,000 objects\n.*batches/),
      6_000_000,
    ]);
  });

  test("a slow one warns once for its place, with the costliest path, but not at the place's first call", async () => {
    const { stderr, stdout } = await runScript(`
      import { subscribe, timeout } from 'hardstop';
      const hold = () => (Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 125), Math.max);
      const make = () => ({ name: 'x', rows: Array.from({ length: 5000 }, (_, id) => ({ id })), slow: Object.defineProperties({}, { __esModule: { value: true }, it: { get: hold } }) });
      subscribe(({ type, captureMs, waitedMs }) => type === 'call' && console.log(captureMs >= 120 && captureMs <= waitedMs));
      const once = make();
      await timeout(60, () => once);
      for (let n = 0; n < 3; n++) { const report = make(); await timeout(60, () => [report].length); }`);
    expect(stderr.match(/HARDSTOP_SLOW_CAPTURE[^]*?timeLimited/g)).toEqual([
      expect.stringMatching(/for \d+ ms\n {2}block "\(\) => \[report\].length", mostly for report\.rows\n/),
    ]);
    expect(stdout).toBe('true\n'.repeat(4));
  });

  test('a place that many blocks share is not warned of for the first call that reaches each package', async () => {
    const names = ['one', 'two', 'three'];
    const files = Object.fromEntries(names.map((name) => [`node_modules/${name}/index.js`, 'exports.run = () => 1;']));
    const source = `
      import { timeout } from 'hardstop';
      let warnings = 0;
      process.on('warning', ({ code }) => code === 'HARDSTOP_SLOW_CAPTURE' && warnings++);
      const hold = () => (Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 125), Math.max);
      const seen = [];
      for (const name of ${JSON.stringify([...names, ...names])}) {
        const { run } = await import(name);
        const report = { run, slow: Object.defineProperties({}, { __esModule: { value: true }, it: { get: hold } }) };
        await timeout(60, () => [report].length);
        await new Promise(setImmediate);
        seen.push(warnings);
      }
      console.log(JSON.stringify(seen));`;
    const seen = JSON.parse((await runScript(source, { files })).stdout);
    expect([seen[names.length - 1], seen.at(-1)]).toEqual([0, 1]);
  });

  test('a call that copies nothing has a captureMs of 0', async () => {
    const events = collectEvents();
    onTestFinished(() => events.stop());
    await timeout(LONG, () => 1, { strategy: 'cooperative', name: 'here' });
    expect(events.find(({ name }) => name === 'here').captureMs).toBe(0);
  });
});

describe('in a minified bundle', () => {
  async function runBundled(files) {
    const cwd = scratchFolder(files);
    const outfile = join(cwd, 'app.cjs');
    await build({
      entryPoints: [join(cwd, 'main.mjs')],
      outfile,
      bundle: true,
      minify: true,
      platform: 'node',
      logLevel: 'error',
    });
    const { stdout, stderr, code } = await run(process.execPath, ['--no-warnings', outfile], { cwd });
    expect([code, stderr]).toEqual([0, '']);
    return JSON.parse(stdout);
  }

  test.each(['zod', 'markdown', 'yaml'])('%s gives what it gives directly, call after call', async (name) => {
    const main = `
      import { timeout } from 'hardstop';
      import { work } from '../../bench/everyday/${name}.js';
      (async () => {
        const wrong = [];
        for (let n = 0; n < 60; n++) if ((await timeout(60, () => work(n))) !== (n < 30 ? await timeout(60, () => work(n)) : work(n))) wrong.push(n);
        console.log(JSON.stringify(wrong));
      })();`;
    expect(await runBundled({ 'main.mjs': main })).toEqual([]);
  });

  test("a method that is reached through a bundler's getter brings no other export", async () => {
    const main = `
      import { timeout, transfer } from 'hardstop';
      import ts from 'typescript';
      import * as everything from 'typescript';
      import * as own from './own.mjs';
      import common from './common.cjs';
      import * as commonSpace from './common.cjs';
      // Had either been reached, it would have been moved.
      const marked = [own.bytes, common.bytes].map(transfer);
      globalThis.keepWhole = [everything, own, commonSpace];
      const [spaces, node] = [globalThis.keepWhole, { kind: ts.SyntaxKind.Identifier }];
      const [a, b, c] = spaces;
      timeout(60, () => [ts.isIdentifier(node), a.isIdentifier(node), a.SyntaxKind.Identifier === node.kind, b.twice(2), c.thrice(2), c.limits.most])
        .then((results) => console.log(JSON.stringify([results, marked.map(({ length }) => length)])));`;
    const files = {
      'main.mjs': main,
      'own.mjs': 'export const bytes = new Uint8Array(4), twice = (n) => 2 * n;',
      'common.cjs': 'exports.bytes = new Uint8Array(4); exports.thrice = (n) => 3 * n; exports.limits = { most: 9 };',
    };
    expect(await runBundled(files)).toEqual([
      [true, true, true, 4, 6, 9],
      [4, 4],
    ]);
  });
});

describe('beside thousands of variables', () => {
  const crowd = Array.from({ length: 5000 }, (_, n) => `extra${n}`);
  // Under a test runner the debugger stays on, so no call's way depends on how long the others took.
  const options = { name: 'main.cjs', env: { NODE_ENV: 'test' }, allowStderr: true };
  const programWith = (code) => `
    const { timeout } = require('hardstop');
    const { Session } = require('node:inspector');
    const ${crowd.map((name) => `${name} = 0`)};
    globalThis.crowd = () => [${crowd}];
    let wholeReads = 0;
    const { post } = Session.prototype;
    Session.prototype.post = function (method, ...rest) {
      if (method === 'Runtime.getProperties') wholeReads++;
      return post.call(this, method, ...rest);
    };
    ${code}
    const outcome = async (call) => { try { return await call(); } catch (error) { return error.name; } };
    (async () => {
      const [inWorker, direct] = [[], []];
      for (let n = 0; n < 40; n++) {
        if (n === 30) wholeReads = 0;
        inWorker.push(await outcome(() => use(n, (block) => timeout(60, block))));
        direct.push(await outcome(() => use(n, (block) => block())));
      }
      console.log(JSON.stringify({ inWorker, direct, wholeReads }));
    })();`;

  test.each([
    ['a parameter and a global', 'const use = (n, run) => run(() => [Math.max(n, 1), extra7]);'],
    ['a variable that changes', 'let total = 0; const use = (n, run) => ((total = n * n), run(() => total));'],
    [
      'this',
      'class Job { n; run(run) { return run(() => this.n); } } const use = (n, run) => Object.assign(new Job(), { n }).run(run);',
    ],
    ['an argument, after an await', 'const use = (n, run) => run(async () => (await null, n));'],
  ])('a block that names %s is soon read without them', async (_name, code) => {
    const { inWorker, direct, wholeReads } = await resultOf(programWith(code), options);
    expect(inWorker).toEqual(direct);
    expect(new Set(direct.map(String)).size).toBeGreaterThan(30);
    expect(wholeReads).toBe(0);
  });

  test.each([
    [
      'has the same source as a block in another mode',
      `const sloppy = (frozen, run) => run(() => (frozen.n = 1, frozen.n));
      const strict = (frozen, run) => { 'use strict'; return run(() => (frozen.n = 1, frozen.n)); };
      const use = (n, run) => (n % 7 === 6 ? strict : sloppy)(Object.freeze({ n }), run);`,
    ],
    [
      'names a variable that is sometimes not initialised',
      'const use = (n, run) => { const block = () => late; if (n % 7 === 6) return run(block); const late = n; return run(block); };',
    ],
    [
      'shares a variable with a function that assigns to it',
      'const use = (n, run) => { let count = n; const bump = () => count++; return run(() => (bump(), count)); };',
    ],
    [
      'names a global that an eval sometimes declares',
      `const use = (n, run) => { eval(n % 7 === 6 ? 'var isFinite = () => n' : ''); return run(() => isFinite(n)); };`,
    ],
    [
      'names what a with statement sometimes has',
      'const use = (n, run) => { with (n % 7 === 6 ? { n: -1 } : {}) return run(() => n); };',
    ],
  ])('a block that %s gives what it gives directly', async (_name, code) => {
    const { inWorker, direct } = await resultOf(programWith(code), options);
    expect(inWorker).toEqual(direct);
    expect(direct[34]).not.toEqual(direct[33]);
  });

  test('the block never runs on the calling thread', async () => {
    const code = `const use = (n, run) => run(() => (require('node:fs').appendFileSync('runs', String(+require('node:worker_threads').isMainThread)), n));
      process.on('exit', () => console.log(JSON.stringify(require('node:fs').readFileSync('runs', 'utf8'))));`;
    expect(await resultOf(programWith(code), options)).toBe('01'.repeat(40));
  });
});

test("import() in a block, in a large development bundle, is refused without a walk through the bundle's modules", async () => {
  const numbers = [...Array(150).keys()];
  const cwd = scratchFolder({
    ...Object.fromEntries(numbers.map((n) => [`${n}.cjs`, `exports.bytes = new Uint8Array(${n});`])),
    'late.cjs': 'exports.answer = 42;',
    'main.cjs': `const { timeout, transfer } = require('hardstop');
      // Had it been reached, it would have been moved.
      const marked = transfer([${numbers.map((n) => `require('./${n}.cjs')`)}][7].bytes);
      timeout(60, async () => (await import('./late.cjs')).answer).catch(({ message }) => console.log(marked.length, message));`,
  });
  const output = { path: join(cwd, 'out'), filename: 'app.cjs', chunkFilename: '[id].cjs' };
  await promisify(webpack)({
    mode: 'development',
    devtool: false,
    target: 'node',
    entry: join(cwd, 'main.cjs'),
    output,
  });
  const { stdout } = await run(process.execPath, ['out/app.cjs'], { cwd });
  expect(stdout).toMatch(/^7 [^]*a bundler's module loader.*\nImport the module at the top/);
});

test('DOMPurify on a jsdom window gives what it gives directly, call after call', async () => {
  const program = `
    import createPurifier from 'dompurify';
    import { timeout } from 'hardstop';
    import { JSDOM } from 'jsdom';
    const purifier = createPurifier(new JSDOM('').window);
    const results = [];
    for (let n = 0; n < 4; n++) results.push(await timeout(60, () => purifier.sanitize('<b onclick="x()">' + n + '</b>')));
    console.log(JSON.stringify(results));`;
  expect(await resultOf(program, { allowStderr: true })).toEqual([0, 1, 2, 3].map((n) => `<b>${n}</b>`));
});
