// Reads a test runner's coverage of fixtures/runner/subject.cjs.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A line that no test runs, in a block or outside one. */
export const NEVER_REACHED = 14;

export function uncoveredLines(folder) {
  const report = JSON.parse(readFileSync(join(folder, 'coverage-final.json'), 'utf8'));
  const [, { statementMap, s }] = Object.entries(report).find(([file]) => file.endsWith('subject.cjs'));
  return Object.keys(s)
    .filter((id) => s[id] === 0)
    .map((id) => statementMap[id].start.line);
}
