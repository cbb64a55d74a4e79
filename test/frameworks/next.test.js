import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { succeed } from '../support/installed.js';
import { filesOf, startServer } from '../support/recipes.js';
import { writeFiles } from '../support/scripts.js';
import { askForQuote, ORDER, testApplication } from './application-suite.js';
import { here, installProject } from './project.js';

const NEXT = 'node_modules/next/dist/bin/next';
// Next.js would also look for a newer version of itself, but only once a browser has connected.
const env = { NEXT_TELEMETRY_DISABLED: '1', NEXT_IGNORE_INCORRECT_LOCKFILE: '1', NO_COLOR: '1' };

let project, app;
beforeAll(async () => {
  ({ project, app } = await installProject());
  cpSync(join(here, 'apps/next'), app, { recursive: true });
  cpSync(join(here, 'apps/quotes.js'), join(app, 'app/quotes.js'));
  writeFiles(app, filesOf('Next.js'));
});
afterAll(() => rmSync(project, { recursive: true }));

const start = (command) =>
  startServer([NEXT, command, '--hostname', '127.0.0.1', '--port', '0'], /127\.0\.0\.1:(\d+)\n[^]*Ready/, {
    cwd: app,
    env,
    limit: 300,
    killSignal: 'SIGTERM',
  });

async function importInBlock({ origin }, annotate) {
  const { ms, ...outcome } = await (await fetch(`${origin}/import`, { method: 'POST', body: '*hi*' })).json();
  await annotate(`${outcome.code ?? 'answered'} after ${Math.round(ms)} ms`);
  return { ms, outcome };
}

describe('Next.js in production', () => {
  let server;
  beforeAll(async () => {
    await succeed(process.execPath, [NEXT, 'build'], { cwd: app, env, limit: 240 });
    server = await start('start');
    return server.stop;
  });
  testApplication(() => server);

  test('import() in a block works', async ({ annotate }) => {
    for (let call = 0; call < 2; call++)
      expect((await importInBlock(server, annotate)).outcome).toEqual({ value: '<em>hi</em>' });
  });
});

describe('Next.js in development', () => {
  let server;
  beforeAll(async () => {
    server = await start('dev');
    return server.stop;
  });
  testApplication(() => server);

  test('import() in a block works, or is refused at once with the way out', async ({ annotate }) => {
    const refusal = { code: 'ERR_CAPTURE', message: expect.stringContaining('Import the module at the top') };
    for (let call = 0; call < 2; call++) {
      const { ms, outcome } = await importInBlock(server, annotate);
      expect(outcome).toEqual(outcome.code ? refusal : { value: '<em>hi</em>' });
      // Copying the development server's modules would take half a minute.
      expect(ms).toBeLessThan(10_000);
    }
  });

  test('a block runs the new code after an edit', async () => {
    writeFiles(app, { 'app/quotes.js': readFileSync(join(app, 'app/quotes.js'), 'utf8').replace("'EUR'", "'NOK'") });
    const share = async (run) => (await askForQuote(server, run, ORDER)).share;
    await expect.poll(() => share('directly'), { timeout: 60_000 }).toBe('6.6666 NOK');
    expect(await share('in-block')).toBe('6.6666 NOK');
  });
});
