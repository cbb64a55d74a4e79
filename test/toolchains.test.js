// Real projects, on the packed package.
import { cpSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import webpack from 'webpack';
import { NEVER_REACHED, uncoveredLines } from './support/coverage.js';
import { installPacked, succeed } from './support/installed.js';
import { root, run, writeFiles } from './support/scripts.js';

let project, app, installed;
const node = (args, options) => succeed(process.execPath, args, { cwd: app, ...options });
const tool = (path) => join(root, 'node_modules', path);
const major = Number(process.versions.node.split('.')[0]);

beforeAll(async () => {
  ({ project, app, installed } = await installPacked([
    'semver',
    'tsx',
    'vitest',
    '@vitest/coverage-v8',
    '@types/node',
  ]));
  cpSync(join(root, 'test/fixtures'), app, { recursive: true });
  // Laid out as pnpm does it.
  const store = 'node_modules/.store/dual@1/node_modules/dual';
  const exports = { import: './esm.mjs', require: './cjs.cjs' };
  writeFiles(join(app, store), {
    'package.json': JSON.stringify({ name: 'dual', exports }),
    'esm.mjs':
      "globalThis.esmLoads = (globalThis.esmLoads ?? 0) + 1; const url = import.meta.url; export const flavour = () => url, loads = () => globalThis['esm' + 'Loads'];",
    'cjs.cjs': 'exports.flavour = () => __filename; exports.loads = () => 1;',
  });
  symlinkSync(join(app, store), join(app, 'node_modules/dual'), 'dir');
});
afterAll(() => rmSync(project, { recursive: true }));

test('installing it brings in nothing else', () => {
  expect(installed).toEqual([join(app, 'node_modules/hardstop')]);
});

test.each(['main.cjs', 'main.mjs'])(
  '%s: require, import(), paths and dual packages mean what they mean in the file',
  async (file) => {
    const { stdout, stderr } = await node([`modules/${file}`]);
    const [copy, direct] = JSON.parse(stdout);
    expect([copy, stderr]).toEqual([direct, '']);
  },
);

describe('one TypeScript application', () => {
  const report = {
    own: [
      3,
      5,
      2,
      [
        [0, 0],
        [1, 2],
      ],
    ],
    returned: 3,
    packages: [true, false],
    builtIns: 'a/d41d',
    service: 6,
    limited: 7,
    failure: [true, 'E_FAILURE'],
    inside: true,
    stopped: true,
  };
  const OWN_LINE = /at fail \(.*library\.ts:26:/;

  async function expectReport(args, options) {
    const { stdout, stderr } = await node(args, options);
    const [first, json, ...more] = stdout.trim().split('\n');
    expect([first, JSON.parse(json), more]).toEqual(['top level', report, []]);
    return stderr;
  }

  test.each([
    ['es2015', 'commonjs'],
    ['es2017', 'commonjs'],
    ['es2022', 'esnext'],
  ])('compiled by tsc for %s as %s, with source maps', async (target, module) => {
    const out = `out-${target}`;
    const flags = `--target ${target} --module ${module} --outDir ${out} --noCheck --sourceMap --esModuleInterop --rewriteRelativeImportExtensions`;
    await node([tool('typescript/bin/tsc'), ...flags.split(' '), 'typescript/main.ts']);
    writeFiles(app, { [`${out}/package.json`]: JSON.stringify({ type: module === 'commonjs' ? module : 'module' }) });
    expect(await expectReport(['--enable-source-maps', `${out}/main.js`])).toMatch(OWN_LINE);
  });

  test.each(['module', 'commonjs'])('run by tsx as %s', async (type) => {
    cpSync(join(app, 'typescript'), join(app, `tsx-${type}`), { recursive: true });
    writeFiles(app, { [`tsx-${type}/package.json`]: JSON.stringify({ type }) });
    expect(await expectReport([tool('tsx/dist/cli.mjs'), `tsx-${type}/main.ts`])).toMatch(OWN_LINE);
  });

  test.runIf(major >= 22)('with its types stripped by Node', async () => {
    expect(await expectReport(['--experimental-strip-types', 'typescript/main.ts'])).toMatch(OWN_LINE);
  });

  test.each([
    ['cjs', {}],
    ['esm', {}],
    ['cjs', { keepNames: true, target: 'es2020' }],
  ])('bundled and minified as %s %o, and run without node_modules', async (format, options) => {
    const cwd = join(project, `bundle-${format}${Object.keys(options).length}`);
    const outfile = join(cwd, format === 'esm' ? 'app.mjs' : 'app.cjs');
    await build({
      entryPoints: [join(app, 'typescript/main.ts')],
      outfile,
      bundle: true,
      minify: true,
      platform: 'node',
      format,
      ...options,
    });
    await expectReport([outfile], { cwd });
  });
});

test("bundled by webpack, a block's require leads to the whole module cache, but not into hardstop", async () => {
  writeFiles(app, {
    'webpacked.cjs': `const { timeout, subscribe } = require('hardstop');
      const undo = subscribe(() => {});
      timeout(60, () => require('./modules/sibling.cjs')).then(console.log).then(() => timeout(60, () => undo())).catch(({ code }) => console.log(code));`,
  });
  const output = { path: join(project, 'webpacked'), filename: 'app.cjs' };
  const stats = await promisify(webpack)({
    mode: 'production',
    target: 'node',
    entry: join(app, 'webpacked.cjs'),
    output,
  });
  expect([stats.hasErrors(), stats.hasWarnings()]).toEqual([false, false]);
  expect((await node(['app.cjs'], { cwd: output.path })).stdout).toBe('sibling\nERR_CAPTURE\n');
});

describe('test runners', () => {
  test.each([['--pool=threads'], ['--coverage']])('Vitest %s', async (flag) => {
    const flags = [flag, '--coverage.reporter=json', '--coverage.reportsDirectory=vitest-v8', '--testTimeout=60000'];
    const { stdout } = await node([tool('vitest/vitest.mjs'), 'run', 'vitest.spec', ...flags], {
      env: { NO_COLOR: '1' },
    });
    expect(stdout).toMatch(/Tests +6 passed \(6\)/);
    // Switching the debugger off would have erased the counts of blocks, and made every line look covered.
    if (flag === '--coverage') expect(uncoveredLines(join(app, 'vitest-v8'))).toContain(NEVER_REACHED);
  });
});

describe("the host's flags", () => {
  const script = (load) => `${load}
    const base = 40, add = (n) => base + n;
    Promise.all(['thread', 'process'].map((strategy) => timeout(60, () => add(2), { strategy }))).then((all) => console.log(all.join()));`;
  const asModule = script("import { timeout } from 'hardstop';");
  const asScript = script("const { timeout } = require('hardstop');");
  beforeAll(() => writeFiles(app, { 'flags.mjs': asModule, 'preload.cjs': 'globalThis.preloaded = true;' }));

  test.each([
    '--max-old-space-size=500 --stack-size=900 --expose-gc',
    '--disallow-code-generation-from-strings --disable-proto=throw --title=app',
    '--require ./preload.cjs --import ./preload.cjs',
    '--inspect=127.0.0.1:0',
    '--pending-deprecation --throw-deprecation',
  ])('%s', async (flags) => {
    expect((await node([...flags.split(' '), 'flags.mjs'])).stdout).toBe('42,42\n');
  });

  test.each([
    [['--input-type=module'], asModule],
    [['-'], asScript],
    [['-e', asScript]],
    [['--input-type', 'module', '--eval', asModule]],
  ])('a script from %j', async (args, input) => {
    expect((await node(args, { input })).stdout).toBe('42,42\n');
  });

  test('--watch', async () => {
    const onOutput = ({ stdout }, child) => /Completed|Failed/.test(stdout) && child.kill();
    expect((await run(process.execPath, ['--watch', 'flags.mjs'], { cwd: app, onOutput })).stdout).toMatch(
      /42,42\n.*Completed/,
    );
  });

  test('the permission model, which leaves no inspector', async () => {
    writeFiles(app, {
      'permission.mjs': `
        import { timeLimited, timeout } from 'hardstop';
        const base = 40;
        const URL = 'shadowed';
        const results = [
          await timeout(60, () => new Promise((resolve) => setTimeout(resolve, 1, Math.max(1, 2)))),
          await timeLimited(60, (map, n) => [...map.set(n, new Date(0))])(new Map(), 3),
          await timeout(60, () => { throw new RangeError('own'); }).catch((error) => error instanceof RangeError),
          ...(await Promise.all([() => base, () => URL].map((block) => timeout(60, block).catch((error) => error.code + error.message)))),
        ];
        console.log(JSON.stringify(results));`,
    });
    const { stdout } = await node([
      major < 22 ? '--experimental-permission' : '--permission',
      '--allow-fs-read=*',
      '--allow-worker',
      'permission.mjs',
    ]);
    const refused = (name) =>
      expect.stringMatching(new RegExp(`^ERR_CAPTURE[^]*uses ${name}, which cannot be read without the inspector`));
    expect(JSON.parse(stdout)).toEqual([2, [[3, '1970-01-01T00:00:00.000Z']], true, refused('base'), refused('URL')]);
  });
});

test('an application that is itself installed as a package is not evaluated again', async () => {
  const main =
    "console.log('top level'); const n = require('./part.js'); require('hardstop').timeout(60, () => n.twice(2)).then(console.log);";
  writeFiles(app, {
    'node_modules/tool/cli.js': main,
    'node_modules/tool/part.js': "console.log('part'); exports.twice = (n) => 2 * n;",
  });
  expect((await node(['node_modules/tool/cli.js'])).stdout).toBe('top level\npart\n4\n');
});

test('the types infer results, for import and for require', async () => {
  mkdirSync(join(app, 'typed'));
  for (const extension of ['mts', 'cts']) cpSync(join(app, 'types.ts'), join(app, `typed/check.${extension}`));
  const flags = '--noEmit --strict --target es2022 --module nodenext --types node typed/check.mts typed/check.cts';
  expect((await node([tool('typescript/bin/tsc'), ...flags.split(' ')])).stdout).toBe('');
});
