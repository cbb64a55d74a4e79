// An Express server that keeps answering while some of its requests spin for ever. It drives itself, reports and exits.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { createPool, timeout, TimeoutError } from 'hardstop';
import { requestTimeout, routeTimeout } from 'hardstop/http';

const SPINNERS = 2;
const pool = createPool({ maxWorkers: SPINNERS });
// Shared with the workers, so that the report can show the loops stop.
const turns = new BigInt64Array(new SharedArrayBuffer(8));

function spin() {
  for (;;) Atomics.add(turns, 0, 1n);
}

const app = express();
app.use(requestTimeout({ serviceTimeout: 15 }));
app.get('/health', (req, res) => res.send('ok'));
app.get('/spin', routeTimeout(2), async (req, res, next) => {
  try {
    // The route's 2 s comes before the block's own 60 s.
    res.json(await timeout(60, () => spin(), { strategy: pool }));
  } catch (error) {
    // Express 5 does this by itself. On Express 4, the rejection would end the process.
    next(error);
  }
});
// The middleware answers an expiry with 503. This only keeps Express from logging it.
app.use((error, req, res, next) => (error instanceof TimeoutError ? res.sendStatus(503) : next(error)));

const server = app.listen(0, '127.0.0.1');
await Promise.all([once(server, 'listening'), pool.warm()]);

async function get(path) {
  const start = performance.now();
  const response = await fetch(`http://127.0.0.1:${server.address().port}${path}`);
  await response.text();
  return { status: response.status, ms: performance.now() - start };
}

async function measure(activity) {
  const [start, cpuBefore, turnsBefore] = [performance.now(), process.cpuUsage(), Atomics.load(turns, 0)];
  await activity;
  const { user, system } = process.cpuUsage(cpuBefore);
  const cores = (user + system) / 1000 / (performance.now() - start);
  return `${cores.toFixed(2)} cores busy, ${Atomics.load(turns, 0) - turnsBefore} loop turns`;
}

await get('/health');
const spinning = Promise.all(Array.from({ length: SPINNERS }, () => get('/spin')));
let during;
measure(spinning).then((report) => (during = report));
const healthy = [];
while (!during) {
  healthy.push(await get('/health'));
  await sleep(20);
}
// The pool starts a spare in place of the workers that were killed.
await sleep(500);
const after = await measure(sleep(500));

const answered = healthy.filter(({ status }) => status === 200).length;
const slowest = Math.max(...healthy.map(({ ms }) => ms));
for (const { status, ms } of await spinning) console.log(`GET /spin     ${status} after ${(ms / 1000).toFixed(2)} s`);
console.log(
  `GET /health   ${answered} of ${healthy.length} got 200 meanwhile, the slowest in ${slowest.toFixed(0)} ms`,
);
console.log(`While they spun:  ${during}`);
console.log(`After the 503s:   ${after}`);

server.close();
await pool.close();
