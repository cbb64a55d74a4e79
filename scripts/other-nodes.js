// Runs the tests on the later major versions of Node, installed from npm into .cache/. Linux only.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, resolve } from 'node:path';

for (const major of [22, 24, 26]) {
  const name = `node-linux-${process.arch}`;
  const prefix = resolve(`.cache/node-${major}`);
  const bin = `${prefix}/node_modules/${name}/bin`;
  if (!existsSync(bin))
    execFileSync('npm', ['install', '--prefix', prefix, '--no-bin-links', `${name}@${major}`], { stdio: 'inherit' });
  console.log(`\nNode ${major}`);
  const env = { ...process.env, PATH: bin + delimiter + process.env.PATH };
  execFileSync(`${bin}/node`, ['node_modules/vitest/vitest.mjs', 'run', '--mode', 'all', ...process.argv.slice(2)], {
    stdio: 'inherit',
    env,
  });
}
