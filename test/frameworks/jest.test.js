// Jest runs the same tests as Vitest does in toolchains.test.js. They include blocks that use `this`.
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { NEVER_REACHED, uncoveredLines } from '../support/coverage.js';
import { succeed } from '../support/installed.js';
import { root } from '../support/scripts.js';
import { installProject } from './project.js';

let project, app;
beforeAll(async () => {
  ({ project, app } = await installProject());
  cpSync(join(root, 'test/fixtures/runner'), join(app, 'runner'), { recursive: true });
});
afterAll(() => rmSync(project, { recursive: true }));

test.each([[], ['babel'], ['v8']])('Jest, with coverage by %s, leaves no open handles', async (provider) => {
  const config = {
    rootDir: app,
    testMatch: ['**/jest.spec.cjs'],
    testTimeout: 60_000,
    cacheDirectory: join(project, 'jest-cache'),
    coverageReporters: ['json'],
    coverageDirectory: `jest-${provider}`,
  };
  const coverage = provider ? ['--coverage', `--coverageProvider=${provider}`] : [];
  const { stderr, stdout } = await succeed(
    process.execPath,
    ['node_modules/jest/bin/jest.js', '--config', JSON.stringify(config), '--detectOpenHandles', ...coverage],
    { cwd: app },
  );
  expect(stderr).toMatch(/Tests: +5 passed, 5 total/);
  expect(stderr + stdout).not.toMatch(/open handle|did not exit/);
  if (provider) expect(uncoveredLines(join(app, `jest-${provider}`))).toContain(NEVER_REACHED);
});
