export const now = () => performance.now();

export function spread(samples, scale = 1) {
  const sorted = Float64Array.from(samples).sort();
  return { value: sorted[sorted.length >> 1] * scale, p99: sorted[Math.floor(0.99 * sorted.length)] * scale };
}

export function check(actual, expected) {
  if (actual !== expected) throw new Error(`wrong result: ${actual}, not ${expected}`);
}

export async function benchmark(options) {
  const { default: Benchmark } = await import('benchmark');
  return new Promise((resolve, reject) => {
    const onComplete = ({ target }) => resolve(target.stats.sample);
    new Benchmark({ maxTime: 1, ...options, onComplete, onError: ({ target }) => reject(target.error) }).run({
      async: true,
    });
  });
}

/** Microseconds for each call, one after another. Benchmark.js drives batches, within which each call is timed. */
export async function latency(call, expected = (n) => n + 1) {
  let samples = [];
  const batch = async () => {
    for (let n = 0; n < 200; n++) {
      const startedAt = now();
      const result = call(n);
      check(typeof result === 'number' ? result : await result, expected(n));
      samples.push(now() - startedAt);
    }
  };
  for (const until = now() + 1000; now() < until;) await batch();
  samples = [];
  await benchmark({ defer: true, fn: (deferred) => batch().then(() => deferred.resolve()) });
  return spread(samples, 1000);
}
