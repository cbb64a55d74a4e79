import { cpSync, mkdirSync, mkdtempSync, realpathSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { root, run, writeFiles } from './scripts.js';

export async function succeed(command, args, options) {
  const result = await run(command, args, options);
  if (result.code !== 0)
    throw new Error(
      `${command} ${args.join(' ')} ended with ${result.signal ?? result.code}\n${result.stderr}\n${result.stdout}`,
    );
  return result;
}

/** A project outside the checkout, with the packed package installed, and links to the named dev dependencies. */
export async function installPacked(linked) {
  const project = realpathSync(mkdtempSync(join(tmpdir(), 'hardstop-project-')));
  // Packed from a copy with no scripts, since packing the checkout would rebuild dist/ under the other tests.
  const copy = join(project, 'package');
  for (const name of ['dist', 'docs', 'README.md', 'LICENSE', 'package.json'])
    cpSync(join(root, name), join(copy, name), { recursive: true });
  await succeed('npm', ['pkg', 'delete', 'scripts'], { cwd: copy });
  const { stdout } = await succeed('npm', ['pack', '--silent'], { cwd: copy });
  const app = join(project, 'app');
  writeFiles(app, { 'package.json': '{ "name": "app", "type": "module" }' });
  await succeed('npm', ['install', '--offline', '--no-audit', join(copy, stdout.trim())], { cwd: app });
  const installed = (await succeed('npm', ['ls', '--all', '--parseable'], { cwd: app })).stdout
    .trim()
    .split('\n')
    .slice(1);
  for (const name of linked) {
    const link = join(app, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(root, 'node_modules', name), link, 'dir');
  }
  return { project, app, installed };
}
