// Bun and Deno, from their npm packages for this platform.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { installPacked, succeed } from '../support/installed.js';
import { writeFiles } from '../support/scripts.js';
import { here } from './project.js';

const RUNTIMES = {
  Bun: ['@oven/bun-linux-x64/bin/bun', '--no-install'],
  Deno: ['@deno/linux-x64-glibc/deno', 'run', '--cached-only', '--allow-read', '--allow-env'],
};

const PROGRAM = `
  import { checkpoint, createPool, Deadline, timeLimited, timeout, timeoutEach, timeoutSync, unsafeTimeout, withDeadline } from 'hardstop';
  const never = () => new Promise(() => {});
  const here = { strategy: 'cooperative' };
  const outcomes = {};
  for (const [name, work] of Object.entries({
    checkpoint: () => withDeadline(0.01, () => { for (;;) checkpoint(); }),
    current: () => timeout(60, async () => (await null, Deadline.current.allowed), here),
    cooperative: () => timeout(0.01, never, here),
    each: async () => (await timeoutEach(60, function* () { yield 7; }, here).next()).value,
    unsafe: () => unsafeTimeout(0.01, () => { for (;;); }, { acknowledgeRisk: true }),
    thread: () => timeout(60, () => 1),
    process: () => timeLimited(60, () => 1, { strategy: 'process' })(),
    blocking: () => timeoutSync(60, () => 1),
    warm: () => createPool().warm(),
  })) outcomes[name] = await Promise.resolve().then(work).catch((error) => \`\${error.code}: \${error.message}\`);
  console.log(JSON.stringify(outcomes));`;

let project, app;
beforeAll(async () => {
  ({ project, app } = await installPacked([]));
  writeFiles(app, { 'main.mjs': PROGRAM });
});
afterAll(() => rmSync(project, { recursive: true }));

test.runIf(process.platform === 'linux' && process.arch === 'x64').each(Object.keys(RUNTIMES))(
  'on %s, deadlines work, and a worker is refused for want of Node',
  async (name) => {
    const [file, ...flags] = RUNTIMES[name];
    const env = { DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1' };
    const { stdout } = await succeed(join(here, 'node_modules', file), [...flags, 'main.mjs'], { cwd: app, env });
    const expired = 'ERR_TIMEOUT: execution expired after 0.01 s';
    const refused = expect.stringMatching(`^ERR_WORKER_START: .*needs Node.js, and this is ${name}`);
    expect(JSON.parse(stdout)).toEqual({
      ...{ checkpoint: expired, current: 60, cooperative: expired, each: 7, unsafe: expired },
      ...{ thread: refused, process: refused, blocking: refused, warm: refused },
    });
  },
);
