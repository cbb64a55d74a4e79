// Looks for a short round trip through 200 towns for two seconds, and keeps the best that it has found.
import { timeoutEach, TimeoutError } from 'hardstop';

const towns = Array.from({ length: 200 }, () => ({ x: 1000 * Math.random(), y: 1000 * Math.random() }));

const distance = (from, to) => Math.hypot(from.x - to.x, from.y - to.y);
const lengthOf = (route) => route.reduce((sum, town, at) => sum + distance(route.at(at - 1), town), 0);

/** Turns stretches of the route around for as long as that shortens it. */
function untangle(route) {
  for (let isBetter = true; isBetter;) {
    isBetter = false;
    for (let start = 1; start < route.length; start++) {
      for (let end = start + 1; end < route.length; end++) {
        const [before, first, last, after] = [start - 1, start, end, (end + 1) % route.length].map((at) => route[at]);
        const gain = distance(before, first) + distance(last, after) - distance(before, last) - distance(first, after);
        if (gain < 1e-9) continue;
        route.splice(start, end - start + 1, ...route.slice(start, end + 1).reverse());
        isBetter = true;
      }
    }
  }
  return route;
}

/** Swaps two stretches, which no single turn can undo. */
function shake(route) {
  const [a, b, c] = [0, 0, 0].map(() => Math.floor(Math.random() * route.length)).sort((one, other) => one - other);
  return [...route.slice(0, a), ...route.slice(b, c), ...route.slice(a, b), ...route.slice(c)];
}

/** Yields each route that beats the last. It never ends, and never awaits. */
function* improve(route) {
  yield route;
  for (;;) {
    const tried = untangle(shake(route));
    if (lengthOf(tried) < lengthOf(route) - 0.5) yield (route = tried);
  }
}

let best;
try {
  for await (best of timeoutEach(2, () => improve(towns)))
    process.stdout.write(`\rSo far: ${Math.round(lengthOf(best))} km   `);
} catch (error) {
  if (!(error instanceof TimeoutError)) throw error;
}
console.log(`\nOut of time. The best route through ${best.length} towns is ${Math.round(lengthOf(best))} km long.`);
