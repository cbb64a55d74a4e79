// Takes the recipes from the text of docs/recipes.md, and starts and questions those that are servers.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { root, run } from './scripts.js';

const [, ...sections] = readFileSync(join(root, 'docs/recipes.md'), 'utf8').split(/^## /m);

/** The text under each heading. */
export const recipes = new Map(sections.map((text) => [text.slice(0, text.indexOf('\n')), text]));

export const codeOf = (heading) =>
  [...recipes.get(heading).matchAll(/^```\w+\n(.*?)^```/gms)].map(([, source]) => source);

/** For a recipe whose every piece of code opens with its path, in a comment. */
export const filesOf = (heading) =>
  Object.fromEntries(codeOf(heading).map((source) => [/^\/\/ (\S+)\n/.exec(source)[1], source]));

export const HOSTILE_TEXT = `${'a'.repeat(50)}!`;

/** Runs Node with `args`, and resolves once its output matches `ready`, whose first group is the port. */
export function startServer(args, ready, options) {
  return new Promise((resolve, reject) => {
    const onOutput = (output, child) => {
      const [, port] = ready.exec(output.stdout) ?? [];
      // A framework's command passes SIGTERM on to its server. `ended` waits for both, since they share the pipes.
      const stop = () => (child.kill('SIGTERM'), ended);
      if (port) resolve({ origin: `http://127.0.0.1:${port}`, output, stop });
    };
    const ended = run(process.execPath, args, { ...options, env: { PORT: '0', ...options.env }, onOutput });
    ended.then(({ stdout, stderr }) => reject(new Error(`the server did not start\n${stderr}\n${stdout}`)), reject);
  });
}

/** Checks what the page promises of each of its servers. */
export async function expectWordsServed(origin) {
  const ask = async (text) => {
    const response = await fetch(`${origin}/words?${new URLSearchParams({ text })}`);
    return [response.status, await response.text()];
  };
  expect(await ask('plain words')).toEqual([200, 'true']);
  expect(await Promise.all([ask(HOSTILE_TEXT), ask('what?')])).toEqual([
    [503, expect.stringContaining('execution expired after 1 s')],
    [200, 'false'],
  ]);
  expect(await ask('still here')).toEqual([200, 'true']);
}
