import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { check, now, spread } from '../timing.js';
import { publish } from './comments.js';

const CONNECTIONS = 32;
const WARM_UP_MS = 3000;
const MEASURED_MS = 12_000;
const MOST_TRIES = 10;

const commentBy = (author) => ({
  author,
  email: 'al@example.com',
  rating: 4,
  text: '## Worth it\n\nIt *works*, and [the manual](/manual) is short.\n\n- quick\n- quiet\n',
});

const [good, hostile] = [commentBy('Al Ready'), commentBy(`${'a'.repeat(60)}!`)];
const expected = JSON.stringify(publish(good));

/** Posts a comment, and tells whether it was served. On a busy machine a good one may run out of time too. */
async function isServed(comment, port, agent) {
  const headers = { 'content-type': 'application/json' };
  const response = await new Promise((resolve, reject) =>
    request({ host: '127.0.0.1', port, path: '/comments', method: 'POST', agent, headers }, resolve)
      .on('error', reject)
      .end(JSON.stringify(comment)),
  );
  const body = await text(response);
  if (comment === hostile) check(response.statusCode, 503);
  if (response.statusCode === 503) return false;
  check(body, expected);
  return true;
}

/** Gives the milliseconds until a new server has served a good request. */
export async function firstAnswer(port) {
  const startedAt = now();
  for (let tries = 0; tries < MOST_TRIES; tries++) if (await isServed(good, port)) return now() - startedAt;
  throw new Error(`the server served none of ${MOST_TRIES} good requests`);
}

/** Gives the good requests that were served each second, and their p99, when one request in a hundred is hostile. */
export async function load(port) {
  // On a slow machine this outlasts the warm-up, and would be taken for the p99.
  await firstAnswer(port);
  const agent = new Agent({ keepAlive: true, maxSockets: CONNECTIONS });
  const from = now() + WARM_UP_MS;
  const until = from + MEASURED_MS;
  let sent = 0;
  const servedMs = [];
  const connection = async () => {
    while (now() < until) {
      const sentAt = now();
      const served = await isServed(++sent % 100 === 0 ? hostile : good, port, agent);
      if (served && now() > from && now() < until) servedMs.push(now() - sentAt);
    }
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, connection));
  agent.destroy();
  return { rate: servedMs.length / (MEASURED_MS / 1000), p99: spread(servedMs).p99 };
}
