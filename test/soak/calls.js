// The kinds of call in the soak. Each makes one call, and returns whether it ended as it should.
import { createPool, remote, timeLimited, timeoutEach, tryTimeout } from 'hardstop';
import QuickLRU from 'quick-lru';

const LONG = 600;

class Refused extends Error {
  constructor(n) {
    super(`refused ${n}`);
    this.n = n;
  }
}

const digest = (n) => ({ n, text: `call ${n}`, bytes: Buffer.from(String(n)) });
const isDigestOf = (n, value) => value?.n === n && value.text === `call ${n}` && String(value.bytes) === String(n);

function spin() {
  for (;;);
}

const STUCK = [
  spin,
  () => /^(a+)+$/.test(`${'a'.repeat(60)}!`),
  async () => {
    for (;;) await null;
  },
  () => new Promise(() => {}),
];

export function kindsFor(isolation, strategy, reusing, random) {
  const isGood = async (n, call) => {
    const { status, value } = await call;
    return status === 'ok' && isDigestOf(n, value);
  };
  const fails = async (call, code) => (await call).error?.code === code;
  const limited = timeLimited(LONG, digest, { strategy, name: 'limited' });

  return {
    good: {
      share: 41.7,
      run: (n, options) =>
        isGood(
          n,
          tryTimeout(LONG, () => digest(n), options),
        ),
    },
    goodAsync: {
      share: 10,
      run: (n, options) =>
        isGood(
          n,
          tryTimeout(LONG, () => new Promise(setImmediate).then(() => digest(n)), options),
        ),
    },
    /** The worker must pause to give a package's instance its private fields, while traces and cuts hold a session to it. */
    goodWithPause: {
      share: 0.3,
      run(n, options) {
        const cache = new QuickLRU({ maxSize: 2 }).set('n', n);
        return isGood(
          n,
          tryTimeout(LONG, () => digest(cache.get('n')), options),
        );
      },
    },
    goodLimited: { share: 24, run: async (n) => isDigestOf(n, await limited(n)) },
    throws: {
      share: 2.5,
      async run(n, options) {
        const { error } = await tryTimeout(
          LONG,
          () => {
            throw new Refused(n);
          },
          options,
        );
        return error instanceof Refused && error.n === n;
      },
    },
    expires: {
      share: 2.3,
      async run(n, options) {
        const { status, error } = await tryTimeout(0.005, STUCK[n % STUCK.length], {
          ...options,
          trace: random() < 0.5,
        });
        return status === 'timeout' && error.elapsed >= 0.005;
      },
    },
    finishesAtTheLimit: {
      share: 0.6,
      async run(n, options) {
        const workMs = 4 + 2 * random();
        const block = () => {
          for (const end = performance.now() + workMs; performance.now() < end;);
          return digest(n);
        };
        const { status, value, elapsed } = await tryTimeout(0.005, block, options);
        return status === 'ok' ? isDigestOf(n, value) && elapsed <= 0.005 : status === 'timeout' && elapsed >= 0.00499;
      },
    },
    unwinds: {
      share: 1,
      async run(n, options) {
        let last;
        const note = remote((value) => void (last = value));
        const block = () => {
          try {
            note('entered');
            spin();
          } finally {
            note(digest(n));
          }
        };
        const { status } = await tryTimeout(0.002, block, { ...options, autoCheck: true, grace: LONG });
        // On a busy machine the limit may pass before the block's first line.
        return status === 'timeout' && (last === undefined || isDigestOf(n, last));
      },
    },
    goodAutoChecked: {
      share: 3,
      run: (n, options) =>
        isGood(
          n,
          tryTimeout(LONG, () => digest(n), { ...options, autoCheck: true }),
        ),
    },
    cutOff: {
      share: 2,
      run: async (n, options) =>
        (await tryTimeout(0.002, STUCK[n % STUCK.length], { ...options, strategy: reusing })).status === 'timeout',
    },
    goodAfterCuts: {
      share: 10,
      run: (n, options) =>
        isGood(
          n,
          tryTimeout(LONG, () => digest(n), { ...options, strategy: reusing }),
        ),
    },
    /** It ends by itself, is left, or expires. */
    yields: {
      share: 1.5,
      async run(n, options) {
        const ending = ['ends', 'is left', 'expires'][n % 3];
        function* block() {
          for (let each = n; each < n + 20; each++) yield each % 2 ? each : digest(each);
          if (ending !== 'ends') spin();
        }
        const settings = { ...options, strategy: random() < 0.8 ? reusing : strategy };
        let next = n;
        try {
          for await (const value of timeoutEach(ending === 'expires' ? 0.005 : LONG, block, settings)) {
            if (next % 2 ? value !== next : !isDigestOf(next, value)) return false;
            if (++next === n + 20 && ending === 'is left') break;
          }
          return next === n + 20 && ending !== 'expires';
        } catch (error) {
          return ending === 'expires' && error.code === 'ERR_TIMEOUT';
        }
      },
    },
    closedByForce: {
      share: 0.02,
      async run(_n, options) {
        const pool = createPool({ isolation, spareWorkers: 0 });
        const close = remote(() => void pool.close({ force: true }));
        const isRight = await fails(
          tryTimeout(LONG, () => (close(), spin()), { ...options, strategy: pool }),
          'ERR_POOL_CLOSED',
        );
        await pool.close();
        return isRight;
      },
    },
    aborted: {
      share: 0.35,
      async run(n, options) {
        const controller = new AbortController();
        setTimeout(() => controller.abort(n), 30 * random());
        return (await tryTimeout(LONG, spin, { ...options, signal: controller.signal })).error === n;
      },
    },
    exits: {
      share: 0.1,
      run: (n, options) =>
        fails(
          tryTimeout(LONG, () => process.exit(1 + (n % 100)), options),
          'ERR_WORKER_EXIT',
        ),
    },
    leavesATimer: {
      share: 0.05,
      run: (n, options) =>
        isGood(
          n,
          tryTimeout(LONG, () => (setTimeout(spin, 2), digest(n)), options),
        ),
    },
    overrunsMemory: {
      share: 0.05,
      run: (n, options) =>
        fails(
          tryTimeout(
            LONG,
            () => {
              for (let list = null; ;) list = { list, n };
            },
            options,
          ),
          'ERR_WORKER_OUT_OF_MEMORY',
        ),
    },
    ...(isolation === 'process' && {
      killedFromOutside: {
        share: 0.1,
        run(_n, options) {
          const kill = remote((pid) => process.kill(pid, 'SIGKILL'));
          return fails(
            tryTimeout(LONG, () => (kill(process.pid), spin()), options),
            'ERR_WORKER_EXIT',
          );
        },
      },
    }),
  };
}
