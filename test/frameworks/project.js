import { copyFileSync, linkSync, mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { installPacked } from '../support/installed.js';
import { root } from '../support/scripts.js';

export const here = join(root, 'test/frameworks');

// Hard links, since Turbopack does not follow a symbolic link out of the project.
function linkTree(from, to) {
  mkdirSync(to, { recursive: true });
  for (const entry of readdirSync(from, { withFileTypes: true })) {
    if (entry.name.startsWith('.') && from.endsWith('node_modules')) continue;
    const paths = [join(from, entry.name), join(to, entry.name)];
    if (entry.isDirectory()) linkTree(...paths);
    else linkOrCopy(...paths);
  }
}

function linkOrCopy(from, to) {
  try {
    linkSync(from, to);
  } catch {
    // The temporary folder is on another file system, or on one that has no links.
    copyFileSync(from, to);
  }
}

/** A project outside the checkout, with the packed package and everything in this folder's package.json installed. */
export async function installProject() {
  const { project, app } = await installPacked([]);
  linkTree(join(here, 'node_modules'), join(app, 'node_modules'));
  return { project, app };
}
