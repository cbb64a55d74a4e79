import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Linter } from 'eslint';
import plugin from 'hardstop/eslint';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { installPacked, succeed } from '../support/installed.js';
import { root, run, writeFiles } from '../support/scripts.js';

const read = (path) => readFileSync(join(root, path), 'utf8');
const filesIn = (folder, extension) =>
  readdirSync(join(root, folder))
    .filter((name) => name.endsWith(extension))
    .map((name) => `${folder}/${name}`);

describe('the packed package', () => {
  let project, app;
  beforeAll(async () => {
    ({ project, app } = await installPacked(['eslint']));
    writeFiles(app, {
      'mistakes.cjs': `const { checkpoint, timeout } = require('hardstop');
        timeout(5000, () => {
          rows.push(1);
          try { checkpoint(); } catch {}
        });
        var rows = [];`,
    });
  });
  afterAll(() => rmSync(project, { recursive: true }));

  test.each([
    ['eslint.config.js', "import hardstop from 'hardstop/eslint'; export default [hardstop.configs.recommended];"],
    [
      'eslint.config.cjs',
      `const hardstop = require('hardstop/eslint');
      module.exports = require('eslint/config').defineConfig({ plugins: { hardstop }, extends: ['hardstop/recommended'] });`,
    ],
  ])('finds each mistake through %s', async (name, config) => {
    writeFiles(app, { [name]: config });
    const args = ['node_modules/eslint/bin/eslint.js', '--config', name, '--format', 'json', 'mistakes.cjs'];
    const { stdout, stderr, code } = await run(process.execPath, args, { cwd: app });
    expect([code, stderr]).toEqual([1, '']);
    expect(JSON.parse(stdout)[0].messages.map(({ ruleId, line }) => [ruleId, line])).toEqual([
      ['hardstop/limit-in-seconds', 2],
      ['hardstop/no-lost-write', 3],
      ['hardstop/no-swallowed-timeout', 4],
    ]);
  });

  test('gives one plugin to import and require, and loads nothing else', async () => {
    const source = `const plugin = require('hardstop/eslint');
      import('hardstop/eslint').then((imported) =>
        console.log(JSON.stringify([imported.default === plugin, Object.keys(plugin), plugin.meta.version, Object.keys(require.cache)])));`;
    const { stdout } = await succeed(process.execPath, ['-e', source], { cwd: app });
    expect(JSON.parse(stdout)).toEqual([
      true,
      ['meta', 'rules', 'configs'],
      JSON.parse(read('package.json')).version,
      [join(app, 'node_modules/hardstop/dist/eslint.cjs')],
    ]);
  });

  test("has types that fit ESLint's, for import and for require", async () => {
    const use = `import { defineConfig } from 'eslint/config';
      export const config = defineConfig(hardstop.configs.recommended, { plugins: { hardstop } });
      // @ts-expect-error There is no such config.
      hardstop.configs.strict;`;
    writeFiles(app, {
      'typed.mts': `import hardstop from 'hardstop/eslint';\n${use}`,
      'typed.cts': `import hardstop = require('hardstop/eslint');\n${use}`,
    });
    const flags = '--noEmit --strict --target es2022 --module nodenext typed.mts typed.cts'.split(' ');
    const { stdout, code } = await run(process.execPath, [join(root, 'node_modules/typescript/bin/tsc'), ...flags], {
      cwd: app,
    });
    expect([stdout, code]).toEqual(['', 0]);
  });
});

const examples = [
  ...filesIn('examples', '.js').map((path) => [path, read(path)]),
  ...['README.md', ...filesIn('docs', '.md')].flatMap((page) =>
    [...read(page).matchAll(/^```js\n(.*?)^```/gms)].map(([, source], index) => [
      `${page}, example ${index + 1}`,
      source,
    ]),
  ),
];

test.each(examples)('in %s, the recommended config reports just the lines marked as wrong', (_name, source) => {
  const marked = source.split('\n').flatMap((line, index) => (line.includes('// Wrong:') ? [index + 1] : []));
  const messages = new Linter().verify(source, plugin.configs.recommended);
  expect(messages).toEqual(
    marked.map((line) => expect.objectContaining({ line, ruleId: expect.stringMatching(/^hardstop\//) })),
  );
});
