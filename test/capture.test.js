// What a block can see, beyond what the differential suite compares.
import { readdirSync, statSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { Socket } from 'node:net';
import { CaptureError, createPool, remote, timeLimited, timeout, timeoutSync, transfer } from 'hardstop';
import { describe, expect, onTestFinished, test } from 'vitest';
import { classes } from './differential/language.js';
import { LONG, never, rejection } from './support/blocks.js';
import { PRELUDE } from './support/prelude.js';
import { resultOf, root, runScript } from './support/scripts.js';

const run = (block, options) => timeout(LONG, block, options);

describe('copies', () => {
  test("show the caller's changes between calls, and not an earlier block's", async () => {
    const strategy = createPool({ maxWorkers: 1, spareWorkers: 0 });
    onTestFinished(() => (delete process.env.HARDSTOP_TEST, delete globalThis.addedLater, strategy.close()));
    const state = { n: 0 };
    let calls = 0;
    const count = () => ++calls;
    const block = () => {
      const seen = [
        state.n++,
        count(),
        process.env.HARDSTOP_TEST,
        process.env.HARDSTOP_LEAK,
        globalThis.addedLater,
        globalThis.leak,
      ];
      process.env.HARDSTOP_LEAK = globalThis.leak = 'leaked';
      return seen;
    };
    expect(await run(block, { strategy })).toEqual([0, 1, undefined, undefined, undefined, undefined]);
    state.n = 10;
    process.env.HARDSTOP_TEST = globalThis.addedLater = 'set';
    expect(await run(block, { strategy })).toEqual([10, 1, 'set', undefined, 'set', undefined]);
    expect([state.n, calls, process.env.HARDSTOP_LEAK]).toEqual([10, 0, undefined]);
  });

  test.each([
    ['navigator', 'value: polyfill'],
    ['navigator', 'get: () => polyfill'],
    ['localStorage', 'value: polyfill'],
    ['sessionStorage', 'get: () => polyfill'],
  ])('include a %s that the application defined with { %s }', async (name, how) => {
    const program = `${PRELUDE}
      const polyfill = { agent: 'ours' };
      Object.defineProperty(globalThis, '${name}', { ${how}, enumerable: true, configurable: true });
      print(await h.timeout(60, () => ${name}.agent));`;
    expect(await resultOf(program)).toBe('ours');
  });

  test("leave Node's own navigator alone", async () => {
    const block = () => globalThis.navigator?.userAgent;
    expect(await run(block)).toBe(block());
  });

  test('are taken at the call, though it waits in the queue', async () => {
    const bytes = Buffer.alloc(10_000);
    const calls = Array.from({ length: 8 }, (_, n) => ((bytes[0] = n), run(() => bytes[0])));
    expect(await Promise.all(calls)).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  });

  test('hold only what the block names', async () => {
    const huge = transfer(new Uint8Array(8));
    const config = {
      limit: 3,
      huge,
      nested: { on: true, huge },
      twice() {
        return 2 * this.limit;
      },
    };
    expect(
      await run(() => {
        const { limit } = config;
        return [limit, config.nested?.on, config['twice']()];
      }),
    ).toEqual([3, true, 6]);
    // Had it been reached, it would have been moved.
    expect(huge.length).toBe(8);
  });

  test('of a pooled Buffer hold only its own bytes', async () => {
    const small = Buffer.from('abc');
    expect(small.buffer.byteLength).toBeGreaterThan(3);
    expect(await run(() => [Buffer.isBuffer(small), small.buffer.byteLength])).toEqual([true, 3]);
    expect((await run(() => transfer(small))).toString() + small.toString()).toBe('abcabc');
  });

  test('share a SharedArrayBuffer', async () => {
    const shared = new Int32Array(new SharedArrayBuffer(4));
    await run(() => Atomics.store(shared, 0, 5));
    expect(shared[0]).toBe(5);
  });
});

describe('results', () => {
  const { Circle, Color, Guarded, KEY, Money, Tally } = classes;

  test('are instances of the real classes, private members included', async () => {
    class Account extends Money {
      #owner;
      constructor(owner, { cents }) {
        const amount = Math.round(Number(cents));
        super(amount);
        this.#owner = owner.trim();
      }
      get owner() {
        return this.#owner;
      }
    }
    const [account, tally, guarded] = await run(() => [
      new Account(' Al ', { cents: 5 }),
      new Tally().add('x'),
      new Guarded('kept'),
    ]);
    expect([account instanceof Account, account.owner, String(account)]).toEqual([true, 'Al', '5c0']);
    expect([tally.add('x').total, tally.get('x'), guarded.reveal()]).toEqual([2, 2, 'kept']);
  });

  test.each([
    ["a field needs its base's constructor", 'thread', '#size = this.options.size; constructor() { super(); }'],
    ["a field needs its base's constructor", 'process', '#size = this.options.size; constructor() { super(); }'],
    [
      'its arguments are checked first',
      'thread',
      '#size = 1; constructor(x) { if (x) throw new TypeError(); super(); }',
    ],
  ])(
    "are refused, as captured values are, if a package's class has private fields and %s (%s)",
    async (_why, strategy, members) => {
      const files = {
        'node_modules/sized/index.js': `
          class Base { constructor() { this.options = { size: 1 }; } }
          exports.Sized = class Sized extends Base {
            ${members}
            size() { return this.#size; }
          };`,
      };
      const program = `${PRELUDE}
        import { Sized } from 'sized';
        const sized = new Sized();
        const call = (block) => h.timeout(60, block, { strategy: '${strategy}' }).catch(String);
        print([await call(() => sized.size()), await call(() => new Sized()), await call(() => new Sized().size()), new Sized().size()]);`;
      const refusal = expect.stringMatching(/^CaptureError: an instance of Sized cannot be copied/);
      expect(await resultOf(program, { files })).toEqual([refusal, refusal, 1, 1]);
    },
  );

  test("may be Node's own records of files", async () => {
    const [stats, [entry]] = await run(() => [statSync(root), readdirSync(`${root}/.ci`, { withFileTypes: true })]);
    expect([stats.isDirectory(), stats.mtime > 0, entry.name, entry.isFile()]).toEqual([true, true, 'run', true]);
  });

  test('give back the originals of functions, symbols and frozen constants', async () => {
    const result = await run(() => [Circle, KEY, Color.red, Math.max]);
    [Circle, KEY, Color.red, Math.max].forEach((original, index) => expect(result[index]).toBe(original));
  });

  test("keep a WeakMap's entries for the keys that come with it", async () => {
    const { map, key } = await run(() => ((key) => ({ map: new WeakMap([[key, 'kept']]), key }))({}));
    expect(map.get(key)).toBe('kept');
  });

  test.each([
    [() => ({ rows: [{ next: () => 1 }] }), 'result.rows[0].next', 'a function'],
    [() => ({ later: new Promise(() => {}) }), 'result.later', 'a promise'],
    [() => new Map([['wire', new Socket()]]), 'result.wire', 'a socket'],
  ])('%s is refused, with the property', async (block, path, what) => {
    await expect(run(block)).rejects.toMatchObject({
      code: 'ERR_CAPTURE',
      path,
      message: expect.stringContaining(what),
    });
  });

  test('an error arrives although it holds what cannot be copied', async () => {
    const error = await rejection(
      run(() => Promise.reject(Object.assign(new RangeError('real'), { retry: () => 'again', wire: new Socket() }))),
    );
    expect([error instanceof RangeError, error.message, error.wire, error.retry()]).toEqual([
      true,
      'real',
      '[not copied: a socket]',
      'again',
    ]);
  });

  test("Node's coded errors, and errors of a class made in the block, keep their name and fields", async () => {
    await expect(run(() => Buffer.alloc('x'))).rejects.toMatchObject({
      name: 'TypeError',
      code: 'ERR_INVALID_ARG_TYPE',
    });
    await expect(run(() => Buffer.alloc('x'))).rejects.toBeInstanceOf(TypeError);
    const local = await rejection(
      run(() => {
        throw new (class Local extends RangeError {
          get hint() {
            return 'h';
          }
        })('m');
      }),
    );
    expect([local instanceof RangeError, local.constructor.name, local.hint]).toEqual([true, 'Local', 'h']);
  });
});

describe('what cannot be copied', () => {
  const settings = { db: new Socket(), retries: 2 };
  const crunch = (connect) => (connect ? settings.db.write('x') : settings.retries);

  test('fails the call only if it is touched, with the trail and the fix', async () => {
    expect(await run(() => crunch(false))).toBe(2);
    const error = await rejection(run(() => crunch(true)));
    expect(error).toBeInstanceOf(CaptureError);
    expect(error.path).toBe('crunch → settings.db');
    expect(error.message).toMatch(/block → crunch \(capture\.test\.js:\d+\) → settings\.db, a socket\n.*remote\(\)/);
  });

  const pending = never();
  const started = (function* () {})();
  const { signal } = new AbortController();
  test.each([
    () => {
      try {
        return crunch(true);
      } catch {
        return 'swallowed';
      }
    },
    async () => await pending,
    () => [...started],
    () => signal.aborted,
    () => console.log(pending),
    () => settings,
    () => eval('settings'),
  ])('%s is a CaptureError', (block) => expect(run(block)).rejects.toThrow(CaptureError));

  test("a request's data can be read, though its socket cannot", async () => {
    const server = createServer(async (request, response) => {
      request.body = { n: 2 };
      response.end(await run(() => `${request.url} ${request.headers['x-test']} ${request.body.n}`).catch(String));
    });
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    onTestFinished(() => server.close());
    const options = {
      host: '127.0.0.1',
      port: server.address().port,
      path: '/a',
      headers: { 'x-test': 'b' },
      agent: false,
    };
    const response = await new Promise((resolve) => get(options, resolve));
    expect((await response.toArray()).join('')).toBe('/a b 2');
  });

  test('an iterator is refused with its own way out', async () => {
    const keys = new Map([[1, 2]]).keys();
    const { message } = await rejection(timeout(LONG, () => [...keys]));
    expect(message).toMatch(/keys, a Map Iterator, whose position cannot be read\n.*spread it into an array/);
  });

  test('a buffer that has been moved elsewhere is refused with its way out', async () => {
    const bytes = new Uint8Array(4);
    structuredClone(bytes, { transfer: [bytes.buffer] });
    const { message } = await rejection(run(() => bytes.length));
    expect(message).toMatch(/a buffer that has already been transferred\n.*take it off the transfer list/);
  });

  test('a refused call has not lost its transferred buffer', async () => {
    const bytes = transfer(new Uint8Array(4));
    const stand = remote(() => 1);
    let total = 0;
    await expect(run(() => (total += bytes.length))).rejects.toThrow(
      /assigns to a variable outside itself\n.*total.*\nReturn the value/,
    );
    expect(() => timeoutSync(LONG, () => stand(bytes))).toThrow(/stand, a remote\(\), whose calls a blocked caller/);
    expect([total, bytes.length]).toEqual([0, 4]);
  });
});

test('reading what a function has captured runs none of it', async () => {
  const ran = [];
  const note = (what) => ran.push(what);
  let shared = 0;
  class Holder {
    #kept;
    constructor({ size } = note('constructor default'), [first = note('pattern default')] = []) {
      note('constructor');
      this.#kept = [size, first];
    }
    get kept() {
      return this.#kept;
    }
    arrows = [
      (a, b = note('default')) => note([this, a, b]),
      async ({ a = note('nested default') }, ...[b]) => note([this, a, b]),
      () => {
        for (const item of [note('loop')]) note([this, item]);
      },
    ];
  }
  const writers = [
    (by = note('step')) => (shared += by),
    function* (by = note('step')) {
      yield (shared += by);
    },
  ];
  const { arrows } = new Holder({}, [0]);
  ran.length = 0;
  expect(await run(() => [arrows.length, writers[0](1), ...writers[1](2), shared])).toEqual([3, 1, 3, 3]);
  expect((await run(() => Object.assign(new Holder({ size: 1 }, [2]), { arrows: [] }))).kept).toEqual([1, 2]);
  expect([ran, shared]).toEqual([[], 0]);
});

test('a change of time zone is seen', async () => {
  const program = `import { timeout } from 'hardstop';
    const hours = [];
    for (const zone of ['UTC', 'Asia/Tokyo']) {
      process.env.TZ = zone;
      for (const strategy of ['thread', 'process']) hours.push(await timeout(60, () => new Date(0).getHours(), { strategy }));
    }
    console.log(JSON.stringify(hours));`;
  expect(await resultOf(program)).toEqual([0, 0, 9, 9]);
});

test('a lost write warns once, and only if the block returns nothing', async () => {
  const { stderr } = await runScript(`
    import { timeout } from 'hardstop';
    const out = [], state = { inner: {} }, kept = [], shared = new Int32Array(new SharedArrayBuffer(4));
    for (const n of [1, 2]) await timeout(60, () => { out.push(n); });
    await timeout(60, () => { state.inner.k = 1; });
    await timeout(60, () => { kept.push(1); return kept; });
    await timeout(60, () => { shared[0] = 1; const own = []; own.push(1); });`);
  expect(stderr.match(/(?<=HARDSTOP_LOST_WRITE.*")[\w.]+(?=")/g)).toEqual(['out', 'state.inner']);
});

test('remote() works where the block stays on this thread, and as an argument', async () => {
  const double = remote((n) => 2 * n);
  expect(await run(() => double(2), { strategy: 'cooperative' })).toBe(4);
  expect(await timeLimited(LONG, (fn, n) => fn(n))(double, 3)).toBe(6);
  expect(await run(() => timeout(LONG, () => double(4)))).toBe(8);
});

test('import() and import.meta work as Vitest compiles them', async () => {
  const block = async () => [
    import.meta.url,
    (await import('./differential/modules/counter.js')).default(2),
    (await import('semver')).major('3.0.0'),
  ];
  expect(await run(block)).toEqual(await block());
});

describe('size', () => {
  test('a million rows and a list 100,000 long cross both ways', async () => {
    const rows = Array.from({ length: 1_000_000 }, (_, id) => ({ id, name: `row ${id}` }));
    let list = null;
    for (let n = 0; n < 100_000; n++) list = { n, next: list };
    const copy = await run(() => ({ rows, list }));
    let length = 0;
    for (let node = copy.list; node; node = node.next) length++;
    expect([copy.rows.length, copy.rows[999_999], length]).toEqual([1_000_000, rows[999_999], 100_000]);
  });

  test('past the limits is a CaptureError with the path', async () => {
    const data = { samples: Array.from({ length: 20 }, (_, n) => 'x'.repeat(2 ** 26 + n)) };
    await expect(run(() => data)).rejects.toMatchObject({
      code: 'ERR_CAPTURE',
      path: expect.stringContaining('data.samples['),
    });
    let chain = {};
    for (let n = 0; n < 20_000; n++) chain = Object.create(chain);
    await expect(run(() => chain)).rejects.toThrow(/chain of more than 200 prototypes/);
  });

  test('a small heap is not exhausted', async () => {
    const program = `
      import { timeout } from 'hardstop';
      const rows = Array.from({ length: 1_500_000 }, (_, id) => ({ id }));
      console.log(JSON.stringify(await timeout(60, () => rows.length).catch((error) => error.message)));`;
    expect(await resultOf(program, { flags: ['--max-old-space-size=128'] })).toMatch(
      /too much to copy\n.*block → rows/,
    );
  });

  test("no cache keeps the user's objects alive", async () => {
    const program = `
      import { timeLimited, timeout } from 'hardstop';
      async function use() {
        class Local { #n = 1; block() { return () => this.#n + data.n; } }
        const data = { n: 1 }, instance = new Local(), argument = {};
        console.log(data);
        await timeout(60, instance.block());
        await timeLimited(60, (given) => [given, data])(argument);
        return [Local, data, instance, argument].map((value) => new WeakRef(value));
      }
      const refs = await use();
      for (let tries = 0; tries < 300 && refs.some((ref) => ref.deref()); tries++) { await new Promise((r) => setTimeout(r, 100)); gc(); }
      console.log(JSON.stringify(refs.map((ref) => Boolean(ref.deref()))));`;
    expect(await resultOf(program, { flags: ['--expose-gc'] })).toEqual([false, false, false, false]);
  });
});
