// Installs and builds whatever is missing or out of date, so that each npm script works by itself in a fresh clone.
// Each argument is a further folder with a lock file of its own.
import { execSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const run = (command, cwd) => execSync(command, { cwd, stdio: 'inherit' });

for (const folder of ['.', ...process.argv.slice(2)]) {
  if (changedAt(join(folder, 'node_modules/.package-lock.json')) < changedAt(join(folder, 'package-lock.json')) - 5000)
    run('npm ci --include=dev --ignore-scripts', folder);
}

const sources = [
  'package.json',
  'scripts/build.js',
  ...readdirSync('src', { recursive: true }).map((name) => join('src', name)),
];
if (changedAt('dist/library.cjs') < Math.max(...sources.map(changedAt))) run('node scripts/build.js');
