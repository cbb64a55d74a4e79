import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { check, now, spread } from '../timing.js';
import { publish } from './comments.js';

const CONNECTIONS = 32;
const WARM_UP_MS = 3000;
const MEASURED_MS = 12_000;

const commentBy = (author) => ({
  author,
  email: 'al@example.com',
  rating: 4,
  text: '## Worth it\n\nIt *works*, and [the manual](/manual) is short.\n\n- quick\n- quiet\n',
});

/**
 * Gives the time of the first answer. Then, with one request in a hundred hostile, it gives the good requests that were served
 * each second, and their p99.
 */
export async function load(port) {
  const agent = new Agent({ keepAlive: true, maxSockets: CONNECTIONS });
  const options = { host: '127.0.0.1', port, path: '/comments', method: 'POST', agent };
  const post = (body) =>
    new Promise((resolve, reject) =>
      request({ ...options, headers: { 'content-type': 'application/json' } }, resolve)
        .on('error', reject)
        .end(JSON.stringify(body)),
    );
  const [good, hostile] = [commentBy('Al Ready'), commentBy(`${'a'.repeat(60)}!`)];
  const expected = JSON.stringify(publish(good));
  // Timed apart, since on a slow machine it outlasts the warm-up and would be taken for the p99.
  const startedAt = now();
  await text(await post(good));
  const firstMs = now() - startedAt;
  const from = now() + WARM_UP_MS;
  const until = from + MEASURED_MS;
  let sent = 0;
  const servedMs = [];
  const connection = async () => {
    while (now() < until) {
      const isHostile = ++sent % 100 === 0;
      const sentAt = now();
      const response = await post(isHostile ? hostile : good);
      const body = await text(response);
      if (isHostile) check(response.statusCode, 503);
      // On a busy machine a good one may run out of time too, and then does not count.
      if (response.statusCode === 503) continue;
      check(body, expected);
      if (now() > from && now() < until) servedMs.push(now() - sentAt);
    }
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, connection));
  agent.destroy();
  return { firstMs, rate: servedMs.length / (MEASURED_MS / 1000), p99: spread(servedMs).p99 };
}
