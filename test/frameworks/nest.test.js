import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe } from 'vitest';
import { succeed } from '../support/installed.js';
import { filesOf, startServer } from '../support/recipes.js';
import { writeFiles } from '../support/scripts.js';
import { testApplication } from './application-suite.js';
import { here, installProject } from './project.js';

const NEST = 'node_modules/@nestjs/cli/bin/nest.js';
const READY = /Listening on http:\/\/127\.0\.0\.1:(\d+)\n/;

let project, app;
beforeAll(async () => {
  ({ project, app } = await installProject());
  cpSync(join(here, 'apps/nest'), app, { recursive: true });
  cpSync(join(here, 'apps/quotes.js'), join(app, 'src/quotes.js'));
  writeFiles(app, filesOf('NestJS'));
});
afterAll(() => rmSync(project, { recursive: true }));

describe('NestJS in production', () => {
  let server;
  beforeAll(async () => {
    await succeed(process.execPath, [NEST, 'build'], { cwd: app });
    server = await startServer(['dist/main.js'], READY, { cwd: app, env: { NODE_ENV: 'production' }, limit: 300 });
    return server.stop;
  });
  testApplication(() => server);
});

describe('NestJS in development', () => {
  let server;
  beforeAll(async () => {
    // With a shell between them, the command's SIGTERM would not reach the server.
    const args = [NEST, 'start', '--watch', '--no-shell'];
    server = await startServer(args, READY, { cwd: app, limit: 300, killSignal: 'SIGTERM' });
    return server.stop;
  });
  testApplication(() => server);
});
