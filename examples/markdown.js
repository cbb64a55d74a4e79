// Renders every README under node_modules through timeout(), then stops a regular expression that would never end.
import { readdirSync, readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { timeout, TimeoutError } from 'hardstop';
import { marked } from 'marked';

const BEAT_MS = 100;

const folder = fileURLToPath(new URL('../node_modules', import.meta.url));
const files = readdirSync(folder).flatMap((name) => {
  const readme = name.startsWith('.')
    ? undefined
    : readdirSync(join(folder, name)).find((file) => /^readme\.md$/i.test(file));
  return readme ? [join(folder, name, readme)] : [];
});

const options = { gfm: true };
const render = (markdown) => marked.parse(markdown, options);
const expected = files.map((file) => render(readFileSync(file, 'utf8')));

// From here on, the main thread should never be held up for a whole beat.
const gaps = [];
let lastBeat = performance.now();
const heartbeat = setInterval(() => {
  gaps.push(performance.now() - lastBeat);
  lastBeat = performance.now();
}, BEAT_MS);

const startedAt = performance.now();
let identical = 0;
let characters = 0;
for (const [index, file] of files.entries()) {
  const markdown = await readFile(file, 'utf8');
  const html = await timeout(5, () => render(markdown));
  if (html === expected[index]) identical++;
  characters += markdown.length;
}
const seconds = (performance.now() - startedAt) / 1000;
console.log(
  `Markdown   ${files.length} READMEs (${(characters / 1e6).toFixed(1)} MB) rendered in a worker, in ${seconds.toFixed(1)} s`,
);
console.log(`           ${identical} of ${files.length} identical to a direct call`);

const words = /^(\w+\s?)*$/;
const comment = 'A sentence of ordinary words that ends in just one character which is not one of them!';
try {
  await timeout(1, () => words.test(comment));
  process.exitCode = 1;
} catch (error) {
  if (!(error instanceof TimeoutError)) throw error;
  console.log(
    `Regex      ${words} on ${comment.length} characters: ${error.message} (stopped at ${error.elapsed.toFixed(3)} s)`,
  );
}

clearInterval(heartbeat);
const missed = gaps.filter((gap) => gap >= 2 * BEAT_MS).length;
console.log(
  `Heartbeat  ${gaps.length} beats of ${BEAT_MS} ms, ${missed} missed; the latest was ${(Math.max(...gaps) - BEAT_MS).toFixed(0)} ms late`,
);
if (identical < files.length) process.exitCode = 1;
