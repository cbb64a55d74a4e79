// A worker keeps its copy of what calls keep reaching. No call may be able to tell.
import { getPriority } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { createPool, timeout, timeoutSync, transfer } from 'hardstop';
import { afterAll, describe, expect, test } from 'vitest';
import { Flag, LONG, rejection, spin } from './support/blocks.js';
import { changes, makeWorld } from './support/world.js';
import { resultOf } from './support/scripts.js';

const seed = 20261220;
const pools = Object.fromEntries(
  ['thread', 'process'].map((isolation) => [isolation, createPool({ isolation, maxWorkers: 1, spareWorkers: 0 })]),
);
const run = (block) => timeout(LONG, block, { strategy: pools.thread });
afterAll(() => Promise.all(Object.values(pools).map((pool) => pool.close())));

/** What `each` gives in several calls, by the last of which the worker has long had its copy. */
async function repeatedly(each, times = 5) {
  const results = [];
  for (let n = 0; n < times; n++) results.push(await each(n));
  return results;
}

describe('an instance of which only some members are named', () => {
  test('follows a member that is shadowed, unshadowed or patched between calls', async () => {
    class Sign {
      read() {
        return 'class';
      }
      get word() {
        return 'class';
      }
    }
    const sign = new Sign();
    const look = () => [sign.read(), sign.word].join();
    const steps = {
      'own,class': () => (sign.read = () => 'own'),
      'class,class': () => delete sign.read,
      'class,own': () => Object.defineProperty(sign, 'word', { value: 'own' }),
      'patched,own': () => (Sign.prototype.read = () => 'patched'),
    };
    await repeatedly(() => run(() => look()));
    for (const [expected, change] of Object.entries(steps)) {
      change();
      expect(await repeatedly(() => run(() => look()))).toEqual(Array(5).fill(expected));
    }
  });

  function makeShop() {
    class Base {
      get label() {
        return `${this.name}!`;
      }
      set label(name) {
        this.name = name;
      }
    }
    // To copy it would fail the call.
    const unreachable = [Array.from({ length: 300 }).reduce((prototype) => Object.create(prototype), {})];
    class Shop extends Base {
      name = 'corner';
      greet() {
        return this.label;
      }
      fail() {
        throw new Error(this.name);
      }
      unused() {
        return unreachable;
      }
    }
    return { shop: new Shop(), Base, Shop, unreachable };
  }

  test('goes without what its other methods name, and stack traces name its class', async () => {
    const { shop } = makeShop();
    const greet = (n) => ((shop.name = `shop ${n}`), run(() => shop.greet()));
    expect(await repeatedly(greet, 3)).toEqual(['shop 0!', 'shop 1!', 'shop 2!']);
    expect((await rejection(run(() => shop.fail()))).stack).toContain('at Shop.fail');
  });

  test('follows its class, whichever side changes that', async () => {
    const { shop, Base, Shop, unreachable } = makeShop();
    unreachable.length = 0;
    const greet = () => shop.greet();
    const patched = (data) => run(() => (data.forEach((each) => each.patch()), greet()));
    await repeatedly(() => patched([]));
    const patch = () => Object.defineProperty(Base.prototype, 'label', { get: () => 'patched' });
    expect([await patched([{ patch }]), await patched([])]).toEqual(['patched', 'corner!']);
    expect(await run(() => ((shop.label = 'set'), greet()))).toBe('set!');
    expect(await run(() => [greet(), shop][1])).toBeInstanceOf(Shop);
    Shop.prototype.greet = () => 'replaced';
    expect(await patched([])).toBe('replaced');
  });
});

describe('random changes on both sides', () => {
  const change = fc.tuple(fc.constantFrom(...Object.keys(changes)), fc.nat(40), fc.nat(40), fc.nat(40));
  const some = fc.oneof(fc.constant([]), fc.array(change, { maxLength: 3 }));
  const steps = fc.array(fc.record({ here: some, there: some, waits: fc.boolean() }), { minLength: 6, maxLength: 14 });

  /** A world with the same history, on which a direct call can be made without spoiling the real one. */
  const directly = (history, act) => {
    const world = makeWorld();
    world.apply(history);
    return act(world);
  };

  const agrees = (strategy, call, direct) =>
    fc.asyncProperty(steps, async (plan) => {
      const world = makeWorld();
      const history = [];
      const calls = [];
      for (const { here, there, waits } of plan) {
        world.apply(here);
        history.push(...here);
        const expected = directly(history, (twin) => direct(twin, there));
        // Those that are not awaited wait in the queue while the world changes.
        calls.push(call(world, there, strategy).then((actual) => expect(actual).toEqual(expected)));
        if (waits) await Promise.all(calls);
      }
      await Promise.all(calls);
      const look = (each) => each.look();
      return isDeepStrictEqual(look(world), directly(history, look));
    });

  const whole = ({ look, apply }, there) => [look(), apply(there), look()];
  const wholeInBlock = ({ look, apply }, there, strategy) =>
    timeout(LONG, () => [look(), apply(there), look()], { strategy });

  test.each([
    ['thread', 120],
    ['process', 30],
  ])('leave every call in a %s as a direct one', (isolation, numRuns) =>
    fc.assert(agrees(pools[isolation], wholeInBlock, whole), { seed, numRuns }),
  );

  test('do so too where the block names only some members', () => {
    const glanceInBlock = ({ glance }, _there, strategy) => timeout(LONG, () => glance(), { strategy });
    return fc.assert(
      agrees(pools.thread, glanceInBlock, ({ glance }) => glance()),
      { seed, numRuns: 120 },
    );
  });
});

describe('a kept copy', () => {
  test('is really kept, is put back, and follows the caller without being made again', async () => {
    const state = { n: 0, list: [] };
    // What a block hangs on a built-in stays in its worker.
    const block = () => {
      const isSame = Math.lastState === state;
      Math.lastState = state;
      return [isSame, state.n++, state.list.push(1)];
    };
    const results = await repeatedly((n) => ((state.n = 10 * n), run(block)));
    expect(results.slice(2)).toEqual([20, 30, 40].map((n) => [true, n, 1]));
    await run(() => delete Math.lastState);
  });

  test('is one object with what a new argument leads to', async () => {
    const config = { limit: 1, other: 2 };
    const limitOf = () => config.limit;
    const results = await repeatedly(() => {
      const rows = [{ config }];
      return run(() => ((rows[0].config.limit = 7), [limitOf(), rows[0].config.other]));
    });
    expect(results).toEqual(Array(5).fill([7, 2]));
  });

  test('shares its variables with functions that are new in each call', async () => {
    let assignedByKept = 0;
    let assignedByNew = 0;
    const bump = () => ++assignedByKept;
    const read = () => assignedByNew;
    const first = await repeatedly((n) => ((assignedByKept = n), run(() => [bump(), assignedByKept])));
    const second = await repeatedly((n) => {
      const set = () => (assignedByNew = n + 1);
      return run(() => [read(), set(), read()]);
    }, 12);
    expect(first).toEqual([1, 2, 3, 4, 5].map((n) => [n, n]));
    expect(second).toEqual(second.map((_, n) => [0, n + 1, n + 1]));
  });

  test('shares bytes and a query with views that are new in each call', async () => {
    const text = Buffer.from('hello');
    const url = new URL('https://example.com/?a=1');
    const results = await repeatedly(() => {
      const [tail, query] = [text.subarray(3), [url.searchParams]];
      return run(() => (tail.fill('!'), query[0].set('a', '2'), `${text} ${url.search}`));
    }, 8);
    expect(results).toEqual(Array(8).fill('hel!! ?a=2'));
  });

  test('has the entries that a new weak collection holds for it, and loses those that a block adds', async () => {
    const [key, seen] = [{}, new WeakSet()];
    const results = await repeatedly((n) => {
      const labels = new WeakMap([[key, n]]);
      return run(() => [labels.get(key), seen.has(key), seen.add(key) === seen]);
    });
    expect(results).toEqual([0, 1, 2, 3, 4].map((n) => [n, false, true]));
  });

  test("follows a weak collection's entries among many kept keys, even while their number stays the same", async () => {
    const [rows, labels, stranger] = [Array.from({ length: 600 }, (_, id) => ({ id })), new WeakMap(), {}];
    const look = () => rows.flatMap((row) => (labels.has(row) ? `${row.id}=${labels.get(row)}` : [])).join();
    const move = (from, to) => labels.set(to, labels.get(from)).delete(from);
    const steps = [
      () => {},
      () => labels.set(rows[7], 'a'),
      () => labels.set(rows[7], 'b'),
      () => move(rows[7], rows[500]),
      () => move(rows[500], stranger),
      () => move(stranger, rows[3]),
      () => labels.delete(rows[3]),
    ];
    for (const step of steps) {
      step();
      const seen = await repeatedly((n) => run(() => [look(), void labels.set(rows[100 + n], 'left behind')][0]));
      expect(seen).toEqual(Array(5).fill(look()));
    }
  });

  test("loses a weak entry for a built-in, a write to a generator's prototype, and a listener's hold on it", async () => {
    const [counts, seen, heard] = [new WeakMap(), new WeakSet(), []];
    function* numbers() {}
    const blocks = [
      () => counts.set([].constructor, (counts.get([].constructor) ?? 0) + 1).get([].constructor),
      () => Number(!seen.has([].constructor) && seen.add([].constructor) === seen),
      () => (numbers.prototype.calls = (numbers.prototype.calls ?? 0) + 1),
      () => (process.on('kept', () => heard.push(1)).emit('kept'), heard.length),
    ];
    for (const block of blocks) expect(await repeatedly(() => run(block))).toEqual(Array(5).fill(1));
  });

  test.each([
    ['an open array', (list) => list],
    ['a frozen array', Object.freeze],
    ['an array with another property', (list) => Object.assign(list, { unit: '%' })],
  ])('follows a getter among the elements of %s', async (_, finish) => {
    let rate = 0;
    const rates = finish(Object.defineProperty([0, 5], 0, { get: () => rate }));
    const first = () => rates[0];
    expect(await repeatedly((n) => ((rate = n), run(() => first())))).toEqual([0, 1, 2, 3, 4]);
  });

  test("follows what one of Node's errors keeps behind a getter", async () => {
    const error = await rejection((async () => getPriority(2 ** 30))());
    expect(Object.getOwnPropertyDescriptor(error, 'syscall').get).toBeTypeOf('function');
    const look = () => error.syscall;
    const seen = await repeatedly((n) => ((error.syscall = `call ${n}`), run(() => look())));
    expect(seen).toEqual(['call 0', 'call 1', 'call 2', 'call 3', 'call 4']);
  });

  test.each([3, 300])('follows each kind of change to an array of %i elements', async (length) => {
    const mark = Symbol.for('mark');
    let rate = 100;
    const steps = [
      (list) => (list[1] = -0),
      (list) => list.push(7),
      (list) => list.pop(),
      (list) => (list.unit = '%'),
      (list) => Object.defineProperty(list, 'hidden', { value: 1 }),
      (list) => (list[mark] = 1),
      (list) => delete list[1] && (list.instead = 1),
      (list) => Object.defineProperty(list, 1, { get: () => rate }),
      (list) => Object.freeze(list),
      (list) => Object.setPrototypeOf(list, null),
    ];
    for (const change of steps) {
      const list = Array.from({ length }, (_, n) => n - 1);
      const look = () => [Reflect.ownKeys(list), list[1], list.length, Object.isFrozen(list), 'map' in list];
      await repeatedly(() => run(() => look()));
      change(list);
      await repeatedly(async () => (rate++, expect(await run(() => look())).toEqual(look())));
    }
  });

  test("is made without a call of a collection's own size", async () => {
    class Sweeping extends Map {
      get size() {
        return (this.clear(), 0);
      }
    }
    const cache = new Sweeping([['a', 1]]);
    expect([await repeatedly(() => run(() => cache.get('a'))), cache.get('a')]).toEqual([Array(5).fill(1), 1]);
  });

  test('follows a promise that settles, a proxy that is revoked, a global that is added and a buffer that is marked', async () => {
    let settle;
    const promise = new Promise((resolve) => (settle = resolve));
    const { proxy, revoke } = Proxy.revocable({ n: 1 }, {});
    const bytes = new Uint8Array(4);
    const blocks = [async () => await promise, () => proxy.n, () => globalThis.addedInTime, () => bytes.length];
    const outcomes = () => Promise.all(blocks.map((block) => run(block).catch((error) => error.code)));
    expect((await repeatedly(outcomes)).at(-1)).toEqual(['ERR_CAPTURE', 1, undefined, 4]);
    [settle('late'), revoke(), (globalThis.addedInTime = 'added'), transfer(bytes)];
    expect([await outcomes(), bytes.length]).toEqual([['late', 'ERR_CAPTURE', 'added', 4], 0]);
    delete globalThis.addedInTime;
  });

  test("is not spoilt by a block's leftover timer, nor by the bytes that a decoder was left with", async () => {
    const state = { n: 0 };
    const decoder = new TextDecoder();
    const block = () => {
      setTimeout(() => state.n++, 1);
      return [state.n, decoder.decode(Uint8Array.of(0x41, 0xc3), { stream: true })];
    };
    expect(await repeatedly(() => run(block))).toEqual(Array(5).fill([0, 'A']));
  });

  test('is made again after a kill, and serves blocking calls', async () => {
    const table = new Map([['a', 1]]);
    const started = new Flag();
    const work = (spins) => (spins ? (started.raise(), spin()) : table.get('a'));
    const call = (spins, signal) => timeout(LONG, () => work(spins), { strategy: pools.thread, signal });
    await repeatedly(() => call(false));
    const controller = new AbortController();
    const killed = rejection(call(true, controller.signal));
    await started.raised().then(() => controller.abort());
    await killed;
    table.set('a', 2);
    expect([await call(false), timeoutSync(LONG, () => work(false))]).toEqual([2, 2]);
  });
});

describe('a variable is read afresh', () => {
  // Each way to give `x` a new value, after `get` has been seen many times.
  const ways = {
    'by a function': 'let x = 0; const get = () => x; return { get, next: () => x++ };',
    'by a pattern': 'let x = 0; const get = () => x; return { get, next: () => ([{ x }] = [{ x: x + 1 }]) };',
    'by a loop': 'let x = 0; const get = () => x; return { get, next() { for (x of [x + 1]); } };',
    'by eval': 'let x = 0; const get = () => x; return { get, next: () => eval("x++") };',
    'through arguments':
      'return (function (x) { const all = arguments; return { get: () => x, next: () => all[0]++ }; })(0);',
    'by its generator':
      'const it = (function* () { let x = 0; for (const get = () => x; ; x++) yield get; })(); return { get: it.next().value, next: () => it.next() };',
    'by a var in a loop':
      'const it = (function* () { for (let n = 0; ; n++) { var x = n; yield () => x; } })(); return { get: it.next().value, next: () => it.next() };',
    'through with': 'const holder = { x: 0 }; with (holder) return { get: () => x, next: () => holder.x++ };',
    'by a field initialiser': 'let x = 0; class Next { n = x++; } return { get: () => x, next: () => new Next() };',
  };
  // A long file is parsed by another thread, whose answer comes at some point in the loop.
  const padding = `/*${' '.repeat(300_000)}*/`;

  test.each([
    ['short', ''],
    ['long', padding],
  ])('however it is assigned to, in a %s file', async (_name, filler) => {
    const makers = Object.entries(ways).map(([name, code]) => `${JSON.stringify(name)}() { ${code} }`);
    const files = { 'ways.cjs': `${filler} module.exports = { ${makers.join(',\n')} };` };
    const program = `
      import { timeout } from 'hardstop';
      import ways from './ways.cjs';
      const made = Object.entries(ways).map(([name, make]) => [name, make()]);
      const stale = new Set();
      for (let round = 0; round < 300; round++) {
        for (const [name, { get, next }] of made) {
          if (round % 25 === 24) next();
          if ((await timeout(60, () => get())) !== get()) stale.add(name);
        }
      }
      console.log(JSON.stringify([...stale, ...new Set(made.map(([, { get }]) => get()))]));`;
    expect(await resultOf(program, { files, allowStderr: true })).toEqual([12]);
  });

  test('while its own function is still running, and when it is imported', async () => {
    const program = `
      import { timeoutSync } from 'hardstop';
      import { count, increment } from '../../test/differential/modules/counter.js';
      function main() {
        let own = 0;
        const get = () => [own, count, late];
        const seen = [];
        for (; own < 200; own++, increment()) seen.push(timeoutSync(60, () => get()));
        var late = 'set';
        return [seen.every(([a, b, c], n) => a === n && b === n && c === undefined), timeoutSync(60, () => get())];
      }
      console.log(JSON.stringify(main()));`;
    expect(await resultOf(program, { allowStderr: true })).toEqual([true, [200, 200, 'set']]);
  });
});

describe('what is kept is bounded', () => {
  test("and keeps none of the application's objects alive", async () => {
    const program = `
      import { timeout } from 'hardstop';
      let current = { n: 1 };
      const settings = { table: { n: 2 } };
      const work = () => current.n + settings.table.n;
      const refs = [current, settings.table].map((value) => new WeakRef(value));
      await (async () => {
        const local = { n: 3 }, useLocal = () => local.n + work();
        for (let n = 0; n < 100; n++) await timeout(60, () => useLocal());
        refs.push(new WeakRef(local), new WeakRef(useLocal));
      })();
      current = settings.table = { n: 0 };
      for (let tries = 0; tries < 300 && refs.some((ref) => ref.deref()); tries++) { await new Promise((r) => setTimeout(r, 100)); gc(); }
      console.log(JSON.stringify([refs.map((ref) => Boolean(ref.deref())), await timeout(60, () => work())]));`;
    expect(await resultOf(program, { flags: ['--expose-gc'], allowStderr: true })).toEqual([Array(4).fill(false), 0]);
  });

  test('on both sides, even in a loop that never yields', async () => {
    // Kept without a bound, these would take several times either heap.
    const program = `
      import { createPool, timeoutSync } from 'hardstop';
      const strategy = createPool({ maxWorkers: 1, spareWorkers: 0 });
      let total = 0;
      for (let n = 0; n < 1200; n++) {
        const page = { text: Buffer.alloc(500_000, 97 + (n % 26)).toString('latin1') };
        for (let again = 0; again < 2; again++) total += timeoutSync(60, () => page.text.length, { strategy });
      }
      console.log(total);`;
    expect(await resultOf(program, { flags: ['--max-old-space-size=160'], allowStderr: true })).toBe(1200 * 1_000_000);
  });
});

test.each(['thread', 'process'])("a block does not see an earlier call's last match in a %s", async (isolation) => {
  const options = { strategy: pools[isolation] };
  const match = () => /token=(\w+)/.test('token=secret') && RegExp.$1;
  const peek = () => RegExp.$1 + RegExp.input;
  const seen = await repeatedly(async () => [await timeout(LONG, match, options), await timeout(LONG, peek, options)]);
  expect(seen).toEqual(Array(5).fill(['secret', '']));
});
