// docs/recipes.md, on the packed package. The recipes for NestJS and Next.js are run in test/frameworks/.
import { cpSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { installPacked, succeed } from './support/installed.js';
import { codeOf, expectWordsServed, HOSTILE_TEXT, recipes, startServer } from './support/recipes.js';
import { root, writeFiles } from './support/scripts.js';

const SERVERS = ['Koa', 'Hono', 'Express 4'];
const PROGRAMS = [
  "A user's regular expression",
  'Streaming results to a client',
  'Logging from a block',
  'Debugging a block',
];
const BUNDLE = 'A serverless bundle';
const TABLE = 'Coming from p-timeout, piscina or workerpool';

let project, app;
beforeAll(async () => {
  ({ project, app } = await installPacked(['koa', 'hono', '@hono/node-server', 'pino']));
  symlinkSync(join(root, 'node_modules/express4'), join(app, 'node_modules/express'), 'dir');
});
afterAll(() => rmSync(project, { recursive: true }));

async function linesPrintedBy(source, cwd = app) {
  writeFiles(cwd, { 'recipe.mjs': source });
  const { stdout, stderr } = await succeed(process.execPath, ['recipe.mjs'], { cwd });
  expect(stderr).toBe('');
  return stdout.trim().split('\n');
}

test('the page has no recipe that goes untested', () => {
  expect([...recipes.keys()]).toEqual(['NestJS', 'Next.js', ...SERVERS, BUNDLE, ...PROGRAMS, TABLE]);
});

test.each(SERVERS)('%s: a runaway match gets a 503, and the server lives on', async (heading) => {
  writeFiles(app, { 'server.mjs': codeOf(heading).join('') });
  const { origin, output, stop } = await startServer(['server.mjs'], /^(\d+)\n/, { cwd: app });
  onTestFinished(stop);
  await expectWordsServed(origin);
  expect(output.stderr).toBe('');
});

test.each(PROGRAMS.flatMap((heading) => codeOf(heading).map((source, index) => [heading, index + 1, source])))(
  '%s, example %i, prints what its comments say',
  async (_heading, _index, source) => {
    const promised = [...source.matchAll(/\/\/ → (.*)/g)].map(([, line]) =>
      expect.stringMatching(`^${line.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&').replaceAll('…', '.*')}$`),
    );
    expect(await linesPrintedBy(source)).toEqual(promised);
  },
);

test('the serverless bundle is one file, which answers and stops a runaway match without node_modules', async () => {
  const [handler, command] = codeOf(BUNDLE);
  writeFiles(app, { 'handler.js': handler });
  const [, tool, ...args] = command.trim().split(' ');
  await succeed(join(root, 'node_modules/.bin', tool), args, { cwd: app });
  const deployed = join(project, 'deployed');
  cpSync(join(app, 'dist'), deployed, { recursive: true });
  expect(readdirSync(deployed)).toEqual(['handler.cjs']);

  const platform = `
    import bundle from './handler.cjs';
    for (const [text, ms] of [['plain words', 60_000], ['${HOSTILE_TEXT}', 1500], ['late', 200], ['what?', 60_000]]) {
      const { statusCode, body } = await bundle.handler({ queryStringParameters: { text } }, { getRemainingTimeInMillis: () => ms });
      console.log(statusCode, body);
    }`;
  const expired = expect.stringMatching(/^503 .*expired/);
  expect(await linesPrintedBy(platform, deployed)).toEqual(['200 true', expired, expired, '200 false']);
});

test("each line in the table's last column does what the line beside it did", async () => {
  const cells = [...recipes.get(TABLE).matchAll(/\| `([^`]+)` +\|$/gm)].map(([, code]) => code);
  const outcome = (code) => `await (${code}).catch((error) => error.message)`;
  const onPool = (code) => `await timeout(60, () => process.pid, { strategy: ${code} }) === process.pid`;
  const expired = expect.stringMatching(/expired/);
  // For each row: an expression that uses its code, and what that prints.
  const rows = [
    [outcome, expired],
    [outcome, 'fell back'],
    [outcome, 'undefined'],
    [outcome, 'too slow'],
    [outcome, expired],
    [outcome, 'cancelled'],
    [onPool, 'true'],
    [(code) => `await ((moved) => timeout(60, () => moved.byteLength))(${code}), buffer.byteLength`, '8 0'],
    [outcome, expired],
    [onPool, 'false'],
    [(code) => `await ((emit) => timeout(60, () => emit('half')))(${code}), heard`, "1 [ 'half' ]"],
  ];
  expect(cells).toHaveLength(rows.length);
  const program = `
    import { createPool, Deadline, justTimeout, remote, timeLimited, timeout, transfer } from 'hardstop';
    const input = 1, work = () => new Promise(() => {}), fallback = () => 'fell back';
    const signal = AbortSignal.abort(new Error('cancelled'));
    const buffer = new ArrayBuffer(8), heard = [], listener = (payload) => heard.push(payload);
    ${rows.map(([use], index) => `console.log(${use(cells[index])});`).join('\n')}`;
  expect(await linesPrintedBy(program)).toEqual(rows.map(([, printed]) => printed));
});
