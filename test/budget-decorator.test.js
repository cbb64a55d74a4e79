import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { budget, Deadline } from 'hardstop';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { installPacked, succeed } from './support/installed.js';
import { root } from './support/scripts.js';

let project, app;
beforeAll(async () => {
  ({ project, app } = await installPacked(['reflect-metadata', '@types/node']));
  cpSync(join(root, 'test/fixtures/budgeted/report.ts'), join(app, 'report.cts'));
});
afterAll(() => rmSync(project, { recursive: true }));

test.each([
  ['standard', ''],
  ['experimental', '--experimentalDecorators --emitDecoratorMetadata'],
])('compiles and runs as a decorator of the %s kind', async (kind, modeFlags) => {
  const flags = `report.cts --strict --skipLibCheck --target es2022 --module node16 --types node --outDir ${kind} ${modeFlags}`;
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  await succeed(process.execPath, [tsc, ...flags.trim().split(' ')], { cwd: app });
  const { stdout } = await succeed(process.execPath, [`${kind}/report.cjs`], { cwd: app });
  const results = [53, [60, 'kept'], 70];
  expect(JSON.parse(stdout)).toEqual({
    direct: results,
    inBlock: results,
    signatures: [
      ['inner', 1],
      ['outer', 1],
    ],
    paths: ['/inner', '/outer'],
    isRefused: true,
    misuse: 'TypeError: @budget is a decorator for methods; elsewhere write budget(spec, fn)',
  });
});

test('changes the descriptor that it is given, for callers that drop its result', () => {
  const descriptor = { value: () => Deadline.current.allowed };
  budget({ in: 50 })({}, Symbol('method'), descriptor);
  expect(descriptor.value()).toBe(50);
});

test.each([
  ['an accessor', [{}, 'size', { get: () => 1 }]],
  ['a class', [class {}]],
  ['a parameter', [{}, 'method', 0]],
])('refuses to decorate %s', (_what, args) => {
  expect(() => budget({ in: 1 })(...args)).toThrow(/decorator for methods/);
});
