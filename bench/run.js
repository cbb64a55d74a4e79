// npm run bench [-- measure ...] [-- --write] [-- --earlier folder]
// A measure is named whole, as call:zod, or by its first part. --earlier shows another build of hardstop beside this one.
// With --write, the table in docs/performance.md and the chart beside it are replaced.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { chart, judge, TABLE_HEAD, tableLine } from './report.js';
import { rows } from './rows.js';

const pathTo = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { write: { type: 'boolean' }, rounds: { type: 'string' }, earlier: { type: 'string' } },
});
const isNamed = ({ measure }, name) => measure === name || measure.startsWith(`${name}:`);
const unknown = positionals.find((name) => !rows.some((row) => isNamed(row, name)));
if (unknown)
  throw new Error(`there is no measure called ${unknown}; use ${rows.map(({ measure }) => measure).join(', ')}`);
if (values.write && positionals.length > 0) throw new Error('--write needs every row, from one run; name no measures');
const canPin = spawnSync('taskset', ['-c', '0', 'true']).status === 0;

function measure({ measure, pinned }, who) {
  const [command, ...args] = [
    ...(pinned ? ['taskset', '-c', '0'] : []),
    process.execPath,
    '--expose-gc',
    pathTo('measures.js'),
    measure,
    who === 'earlier' ? 'hardstop' : who,
  ];
  const env = {
    ...process.env,
    ...(who === 'earlier' && { HARDSTOP_BUILD: resolve(values.earlier, 'dist/index.mjs') }),
  };
  return JSON.parse(execFileSync(command, args, { encoding: 'utf8', timeout: 300_000, env }));
}

const machine = `Node ${process.versions.node}, ${process.platform} ${process.arch}, ${availableParallelism()} cores of ${cpus()[0].model}.`;
console.log(
  `${machine}\nMedians, with p99 in brackets. The ratio is hardstop's figure over the best peer's.\n\n${TABLE_HEAD}`,
);

const judged = [];
for (const row of rows.filter((each) => positionals.length === 0 || positionals.some((name) => isNamed(each, name)))) {
  if (row.pinned && !canPin) {
    console.log(`| ${row.work} | skipped: needs taskset |`);
    continue;
  }
  // The contenders take turns, so that a slow spell of the machine falls on all of them.
  const runs = Object.fromEntries(
    ['hardstop', ...row.peers, ...(row.beside ?? []), ...(values.earlier ? ['earlier'] : [])].map((who) => [who, []]),
  );
  for (let round = 0; round < Number(values.rounds ?? row.rounds ?? 3); round++) {
    for (const who of Object.keys(runs)) {
      try {
        runs[who].push(measure(row, who));
      } catch (error) {
        if (who !== 'earlier') throw error;
        // It may lack the feature. Its error has been printed.
        delete runs.earlier;
      }
    }
  }
  const middle = (results) => results.toSorted((a, b) => a.value - b.value)[results.length >> 1];
  judged.push(judge(row, Object.fromEntries(Object.entries(runs).map(([who, results]) => [who, middle(results)]))));
  console.log(tableLine(judged.at(-1)));
}

if (values.write) {
  const page = pathTo('../docs/performance.md');
  const table = `\n\n${machine}\n\n${TABLE_HEAD}\n${judged.map(tableLine).join('\n')}\n\n`;
  writeFileSync(
    page,
    readFileSync(page, 'utf8').replace(/(?<=<!-- figures -->)[^]*(?=<!-- end of figures -->)/, () => table),
  );
  writeFileSync(pathTo('../docs/performance.svg'), chart(judged));
}
