// A CPU-bound block drives a progress bar on the main thread, through remote().
import { remote, timeout } from 'hardstop';

const WIDTH = 30;
const bar = remote((share) => {
  const done = Math.round(share * WIDTH);
  process.stdout.write(`\r[${'#'.repeat(done).padEnd(WIDTH)}] ${Math.round(share * 100)}%`);
});

function isPrime(n) {
  for (let divisor = 2; divisor * divisor <= n; divisor++) if (n % divisor === 0) return false;
  return true;
}

const last = 3_000_000;
const primes = await timeout(60, () => {
  let count = 0;
  for (let n = 2; n <= last; n++) {
    if (isPrime(n)) count++;
    // Not awaited: the call is on its way at once, and the loop goes on.
    if (n % (last / 100) === 0) bar(n / last);
  }
  return count;
});
console.log(`\n${primes} primes up to ${last}`);
