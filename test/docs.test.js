// Every example is run, on the packed package. The pages of the integrations that need servers have tests of their own.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { installPacked, succeed } from './support/installed.js';
import { root, writeFiles } from './support/scripts.js';

const PAGES = [
  'README.md',
  ...['api', 'blocks', 'deadlines', 'events', 'isolation', 'testing'].map((name) => `docs/${name}.md`),
];
const examples = PAGES.flatMap((page) =>
  [...readFileSync(join(root, page), 'utf8').matchAll(/^```js\n(.*?)^```/gms)].map(([, source], index) => [
    page,
    index + 1,
    source,
  ]),
);

let project, app;
beforeAll(
  async () =>
    void ({ project, app } = await installPacked([
      'marked',
      'dayjs',
      'pino',
      'piscina',
      'shiki',
      '@opentelemetry/api',
    ])),
);
afterAll(() => rmSync(project, { recursive: true }));

test.each(examples)('%s, example %i, prints what its comments say', async (_page, _index, source) => {
  writeFiles(app, { 'example.mjs': source });
  const { stdout, stderr } = await succeed(process.execPath, ['example.mjs'], { cwd: app });
  const promised = [...source.matchAll(/\/\/ → (.*)/g)].map(([, line]) => line);
  expect(promised).not.toHaveLength(0);
  const pattern = (line) =>
    expect.stringMatching(`^${line.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&').replaceAll('…', '.*')}$`);
  expect([stdout.trim().split('\n'), stderr]).toEqual([promised.map(pattern), '']);
});

test('examples/markdown.js renders as a direct call does, stops the regular expression, and exits', async () => {
  const { stdout } = await succeed(process.execPath, ['examples/markdown.js']);
  expect(stdout).toMatch(/(\d{3,}) of \1 identical[^]*execution expired after 1 s[^]*Heartbeat +\d+ beats/);
});

test('examples/progress.js draws its bar to the end before the result', async () => {
  const { stdout } = await succeed(process.execPath, ['examples/progress.js']);
  expect(stdout.split('\r')).toHaveLength(101);
  expect(stdout).toMatch(/#\] 100%\n216816 primes/);
});

test('examples/best-so-far.js shows ever shorter routes, and ends with the last', async () => {
  const { stdout } = await succeed(process.execPath, ['examples/best-so-far.js']);
  const lengths = Array.from(stdout.matchAll(/So far: (\d+)/g), ([, km]) => Number(km));
  expect(lengths.at(-1)).toBeLessThan(lengths[0] / 2);
  expect(lengths).toEqual(lengths.toSorted((one, other) => other - one));
  expect(stdout).toContain(`Out of time. The best route through 200 towns is ${lengths.at(-1)} km long.`);
});
