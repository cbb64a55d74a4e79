/** A limit that no test reaches. */
export const LONG = 3600;

export function spin() {
  for (;;);
}

export function busyFor(ms) {
  const until = performance.now() + ms;
  while (performance.now() < until);
}

/** Tells one worker from another. */
export const identity = () => `${process.pid}:${process.getBuiltinModule('node:worker_threads').threadId}`;

export const never = () => new Promise(() => {});

export const rejection = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`expected a rejection, got ${value}`)),
    (error) => error,
  );

export async function until(condition) {
  while (!condition()) await new Promise((resolve) => setTimeout(resolve, 2));
}

/** A word that a block in a thread and the test both see. */
export class Flag {
  word = new Int32Array(new SharedArrayBuffer(4));

  get value() {
    return Atomics.load(this.word, 0);
  }

  raise() {
    Atomics.add(this.word, 0, 1);
    Atomics.notify(this.word, 0);
  }

  block() {
    Atomics.wait(this.word, 0, 0);
  }

  raised(times = 1) {
    return until(() => this.value >= times);
  }
}
