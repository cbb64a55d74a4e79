import { check, now, spread } from '../timing.js';

const CALLS = 300;
const MOST_MS = 10_000;

/** Prints how long the first call, and each later one, holds the calling thread. */
export async function reportHolds(timeout, work) {
  const holds = [];
  for (let n = 0, until = Infinity; n < CALLS && (n < 4 || now() < until); n++) {
    const expected = work(n);
    const startedAt = now();
    const call = timeout(5, () => work(n));
    holds.push(now() - startedAt);
    check(await call, expected);
    if (n === 0) until = now() + MOST_MS;
  }
  console.log(JSON.stringify({ first: { value: holds[0] }, later: spread(holds.slice(1)) }));
}
