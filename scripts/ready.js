// Installs and builds whatever is missing or out of date, so that each npm script works by itself in a fresh clone.
import { execSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const run = (command) => execSync(command, { stdio: 'inherit' });

if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json') - 5000)
  run('npm ci --include=dev --ignore-scripts');

const sources = [
  'package.json',
  'scripts/build.js',
  ...readdirSync('src', { recursive: true }).map((name) => join('src', name)),
];
if (changedAt('dist/library.cjs') < Math.max(...sources.map(changedAt))) run('node scripts/build.js');
