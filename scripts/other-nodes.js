// Runs the tests on the later major versions of Node, which micromamba installs from conda-forge into .cache/.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, resolve } from 'node:path';

function install(major, prefix) {
  const channel = ['--override-channels', '--channel', 'conda-forge'];
  try {
    execFileSync('micromamba', ['create', '--yes', '--quiet', '--prefix', prefix, ...channel, `nodejs=${major}`], {
      stdio: 'inherit',
    });
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
    console.error(`Node ${major} is missing. Install micromamba, or unpack that Node into ${prefix}.`);
    process.exit(1);
  }
}

for (const major of [22, 24, 26]) {
  const prefix = resolve(`.cache/node-${major}`);
  const bin = `${prefix}/bin`;
  if (!existsSync(`${bin}/node`)) install(major, prefix);
  console.log(`\nNode ${major}`);
  const env = { ...process.env, PATH: bin + delimiter + process.env.PATH };
  execFileSync(`${bin}/node`, ['node_modules/vitest/vitest.mjs', 'run', '--mode', 'all', ...process.argv.slice(2)], {
    stdio: 'inherit',
    env,
  });
}
