// A package is in the state that the caller has it in. Each test is a program, since settings last as long as their process.
import { readFileSync } from 'node:fs';
import { build } from 'esbuild';
import { describe, expect, test } from 'vitest';
import { cases as configured } from './differential/configured.js';
import { cases as hiddenState } from './differential/hidden-state.js';
import { PRELUDE } from './support/prelude.js';
import { resultOf, root, run, runScript } from './support/scripts.js';

const WARNINGS = `
  const warnings = [];
  process.removeAllListeners('warning').on('warning', ({ code, message }) => code === 'HARDSTOP_PACKAGE_STATE' && warnings.push(message));`;

const packageFiles = (packages) =>
  Object.fromEntries(Object.entries(packages).map(([name, source]) => [`node_modules/${name}/index.js`, source]));

const program = (source, packages = {}, options = {}) =>
  resultOf(`${PRELUDE}${WARNINGS}${source}`, { ...options, files: { ...packageFiles(packages), ...options.files } });

describe('real packages', () => {
  const tryAll = (table, options) =>
    program(
      `
      import { cases } from '../../test/differential/${table}.js';
      import { tryConfigured } from '../../test/differential/try-configured.js';
      print(await tryConfigured(cases, ${JSON.stringify(options)}));`,
      {},
      { limit: 580 },
    );
  const names = Object.keys(configured);

  test('are configured in a thread, with autoCheck too', { timeout: 600_000 }, async () => {
    expect(await tryAll('configured', { only: names, autoCheck: true })).toEqual({});
  });

  test('are configured in a process that has already used them', { timeout: 600_000 }, async () => {
    expect(await tryAll('configured', { only: names, strategy: 'process', callsFirst: true })).toEqual({});
  });

  test.each(Object.keys(hiddenState))('%s: its objects work', async (name) => {
    expect(await tryAll('hidden-state', { only: [name], autoCheck: true })).toEqual({});
  });

  test("jalali-moment: a variable that has moved on from one of its dependency's locales to another", async () => {
    const source = `
      import moment from 'jalali-moment';
      moment.locale('fa');
      const block = () => ['fa', 'en'].map((name) => moment.localeData(name).weekdays()[2]).concat(moment.locale());
      print(await h.timeout(60, block));`;
    expect(await program(source)).toEqual(['سه\u200cشنبه', 'Tuesday', 'fa']);
  });

  test('pdf-lib: interned names keep their identity, going and coming back', async () => {
    const source = `
      import { createRequire } from 'node:module';
      import { savedForm } from '../../test/differential/hidden-state.js';
      const { PDFName } = createRequire(import.meta.url)('pdf-lib');
      const document = await savedForm();
      const [edited, name] = await h.timeout(60, () => {
        document.getForm().createTextField('added').setText('Bo');
        return [document, PDFName.of('MadeInTheBlock')];
      });
      print([edited.getForm().getFields().map((field) => field.getText()), name === PDFName.of('MadeInTheBlock')]);`;
    expect(await program(source)).toEqual([['Al', 'Bo'], true]);
  });

  test('mongoose: an edited document comes back with its edits', async () => {
    const source = `
      import mongoose from 'mongoose';
      const Cart = mongoose.model('Cart', new mongoose.Schema({ owner: String, items: [String] }));
      const cart = Cart.hydrate({ _id: 'a'.repeat(24), owner: 'Al', items: ['tea'] });
      const edited = await h.timeout(60, () => ((cart.owner = 'Bo'), cart.items.push('pot'), cart));
      edited.items.push('cup');
      print([edited instanceof Cart, edited.toObject().items, edited.owner, edited.modifiedPaths().sort(), cart.toObject().items]);`;
    expect(await program(source)).toEqual([true, ['tea', 'pot', 'cup'], 'Bo', ['items', 'owner'], ['tea']]);
  });

  test("shiki: objects that point into a package's WebAssembly memory are refused", async () => {
    const source = `
      import { createHighlighter } from 'shiki';
      const highlighter = await createHighlighter({ themes: ['nord'], langs: ['json'] });
      print(await h.timeout(60, () => highlighter.codeToHtml('1', { lang: 'json', theme: 'nord' })).catch((error) => [error.code, error.message]));`;
    const [code, message] = await program(source);
    expect(code).toBe('ERR_CAPTURE');
    expect(message).toMatch(/@shikijs\/engine-oniguruma.*setup/s);
  });

  test.each(['thread', 'process'])('decorators that tsc has compiled are in force in a %s', async (strategy) => {
    const outDir = `.cache/decorated-${strategy}`;
    const compiled = await run(process.execPath, [
      'node_modules/typescript/bin/tsc',
      '-p',
      'test/fixtures/decorated',
      '--outDir',
      outDir,
    ]);
    expect(compiled.stdout).toBe('');
    const { stdout, stderr } = await run(process.execPath, [`${outDir}/main.cjs`, strategy]);
    expect(stderr).toBe('');
    const { direct, inBlock } = JSON.parse(stdout);
    expect(inBlock).toEqual(direct);
    expect(direct).toEqual({
      plain: { email: 'al@example.com', address: { city: 'OSLO' }, domain: 'example.com' },
      valid: [],
      invalid: ['email', 'password', 'address'],
      nested: true,
      types: ['Address', 'String'],
      roles: ['admin'],
    });
  });
});

const SHOP = `
  let currency = 'EUR';
  const rates = new Map([['EUR', 1]]);
  const banned = new Set(['spam']);
  const steps = [];
  const labels = new WeakMap();
  class Till {
    static #receipts = false;
    #rounding = 0;
    static get receipts() { return Till.#receipts; }
    static set receipts(value) { Till.#receipts = value; }
    rounding() { return this.#rounding; }
    round(digits) { this.#rounding = digits; }
  }
  const register = {};
  const secrets = new WeakMap([[register, { pin: 0 }]]);
  const formatter = (suffix) => (text) => text + suffix;
  module.exports = {
    options: { tax: 0, note: 'none' },
    format: formatter('.'),
    formatter, Till, till: new Till(), labels,
    setCurrency(code) { currency = code; },
    setRate: (code, rate) => void rates.set(code, rate),
    setPin: (pin) => void (secrets.get(register).pin = pin),
    allow: (word) => void banned.delete(word),
    use: (step) => void steps.push(step),
    describe() {
      return [currency, [...rates].join(' '), [...banned].join(), steps.map((step) => step()).join(), { ...this.options },
        this.format('total'), Till.receipts, this.till.rounding(), secrets.get(register).pin];
    },
  };`;

const CHANGES = `[
  () => shop.setCurrency('NOK'),
  () => shop.setRate('NOK', 11),
  () => shop.allow('spam'),
  () => shop.use(() => 'first'),
  () => (shop.options.tax = 25),
  () => delete shop.options.note,
  () => (shop.format = shop.formatter('!')),
  () => (shop.Till.receipts = true),
  () => shop.till.round(2),
  () => shop.setPin(7),
  () => (shop.options = { tax: 12 }),
  () => shop.setCurrency('EUR'),
]`;

describe('each kind of slot', () => {
  const pools = {
    thread: 'h.createPool({ maxWorkers: 1 })',
    process: "h.createPool({ maxWorkers: 1, isolation: 'process' })",
    'borrowed pool':
      "(await import('hardstop/piscina')).fromPool(new (await import('piscina')).Piscina({ maxThreads: 1 }))",
  };

  test.each(Object.entries(pools))(
    'follows the caller from call to call, and after a kill, in a %s',
    async (_name, pool) => {
      const source = `
      import shop from 'shop';
      const strategy = ${pool};
      const pairs = [];
      for (const change of [() => {}, ...${CHANGES}]) {
        change();
        pairs.push([await h.timeout(60, () => shop.describe(), { strategy }), shop.describe()]);
      }
      await h.tryTimeout(0.05, () => spin(shop.describe()), { strategy });
      pairs.push([await h.timeout(60, () => shop.describe(), { strategy }), shop.describe()]);
      print(pairs);
      process.exit();`;
      const pairs = await program(source, { shop: SHOP });
      for (const [inBlock, direct] of pairs) expect(inBlock).toEqual(direct);
      expect(new Set(pairs.map(([, direct]) => JSON.stringify(direct))).size).toBe(13);
    },
  );

  test('follows random changes, made before the first call and between calls', async () => {
    const source = `
      import assert from 'node:assert/strict';
      import fc from 'fast-check';
      import * as worlds from 'worlds';
      // A package's buffers, dates and attributes are not compared; nor is the order of its keys.
      const kinds = ['assign', 'remove', 'accessor', 'prototype', 'push', 'resize', 'put', 'toggle', 'deposit', 'reassign'];
      const some = fc.array(fc.tuple(fc.constantFrom(...kinds), fc.nat(40), fc.nat(40), fc.nat(40)), { maxLength: 4 });
      const plans = fc.sample(fc.array(some, { minLength: 8, maxLength: 8 }), { seed: 20261221, numRuns: worlds.all.length });
      const sorted = (seen) => [seen[0].map(([[prototype, , properties]]) => [prototype, properties.toSorted()]), seen[1].map((entries) => entries.map((each) => JSON.stringify(each)).sort()), seen[4]];
      let compared = 0;
      for (let round = 0; round < 8; round++) {
        worlds.all.forEach((world, index) => world.apply(plans[index][round]));
        const look = () => worlds.all.map((world) => sorted(world.look()));
        assert.deepEqual(await h.timeout(60, look), look());
        compared += worlds.all.length;
      }
      print(compared);`;
    const world = readFileSync(new URL('support/world.js', import.meta.url), 'utf8');
    const files = {
      'node_modules/worlds/package.json': '{ "type": "module", "exports": "./index.js" }',
      'node_modules/worlds/index.js': `${world}\nexport const all = Array.from({ length: 4 }, makeWorld);`,
    };
    expect(await program(source, {}, { files })).toBe(32);
  });

  test('is found if it was changed before the first call', async () => {
    const source = `
      import shop from 'shop';
      for (const change of ${CHANGES}.slice(0, -1)) change();
      class Order {}
      shop.labels.set(Order, 'order');
      const block = () => [shop.describe(), shop.labels.get(Order)];
      print([block(), h.timeoutSync(60, block), await h.timeLimited(60, block)(), await h.timeout(60, async () => [(await import('shop')).default.describe(), 'order'])]);`;
    const [direct, ...others] = await program(source, { shop: SHOP });
    expect(others).toEqual([direct, direct, direct]);
  });

  test('is as it was at the call, for calls that wait in a queue', async () => {
    const source = `
      import shop from 'shop';
      const strategy = h.createPool({ maxWorkers: 1 });
      const calls = ['EUR', 'NOK', 'SEK', 'EUR'].map((code) => (shop.setCurrency(code), h.timeout(60, () => shop.describe()[0], { strategy })));
      shop.setCurrency('DKK');
      print(await Promise.all(calls));`;
    expect(await program(source, { shop: SHOP })).toEqual(['EUR', 'NOK', 'SEK', 'EUR']);
  });

  test("is put back after a block has changed the caller's setting", async () => {
    const source = `
      import shop from 'shop';
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      for (const change of ${CHANGES}.slice(0, -1)) change();
      const spoil = () => (shop.setCurrency('USD'), shop.setRate('USD', 2), shop.use(() => 'more'), (shop.options.tax = 1), (shop.format = String));
      const seen = [];
      for (let round = 0; round < 3; round++) seen.push(await h.timeout(60, () => [shop.describe(), spoil()][0], { strategy }));
      print([shop.describe(), ...seen]);`;
    const [direct, ...others] = await program(source, { shop: SHOP });
    expect(others).toEqual([direct, direct, direct]);
  });

  test("a setup's own setting stays, and one that is made on both sides applies once", async () => {
    const source = `
      import shop from 'shop';
      import { marked } from 'marked';
      const both = () => (shop.use(() => 'both'), marked.use({ hooks: { postprocess: (html) => html + '!' } }));
      both();
      shop.options.tax = 25;
      shop.setRate('NOK', 11);
      const setup = () => (both(), (shop.options.note = 'from setup'), shop.setRate('SEK', 12));
      const strategy = h.createPool({ setup });
      print(await h.timeout(60, () => [...shop.describe().slice(1, 5), marked.parseInline('a')], { strategy }));`;
    expect(await program(source, { shop: SHOP })).toEqual([
      'EUR,1 SEK,12 NOK,11',
      'spam',
      'both',
      { tax: 25, note: 'from setup' },
      'a!',
    ]);
  });

  test("a plugin that a block installs on top of the caller's keeps working", async () => {
    const source = `
      import dayjs from 'dayjs';
      import customParseFormat from 'dayjs/plugin/customParseFormat.js';
      import utc from 'dayjs/plugin/utc.js';
      dayjs.extend(utc);
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      const days = [];
      for (let round = 0; round < 4; round++)
        days.push(await h.timeout(60, () => dayjs.extend(customParseFormat).utc('02|03|2020', 'DD|MM|YYYY').format(), { strategy }));
      print(days);`;
    expect(await program(source)).toEqual(Array(4).fill('2020-03-02T00:00:00Z'));
  });

  test("is found where a factory's closure has taken the place of another, behind a live export", async () => {
    const source = `
      import { format, setLocale } from 'numbers';
      setLocale(',');
      print(await h.timeout(60, () => format(1.5)));`;
    const files = {
      'node_modules/numbers/package.json': '{ "type": "module", "exports": "./index.js" }',
      'node_modules/numbers/index.js': `
        const pointAs = (mark) => (text) => text.replace('.', mark);
        function formatterFor(mark) {
          const point = pointAs(mark);
          return (n) => point(String(n));
        }
        export let format = formatterFor('.');
        export const setLocale = (mark) => void (format = formatterFor(mark));`,
    };
    expect(await program(source, {}, { files })).toBe('1,5');
  });

  test("empties a worker's caches when its setter empties the caller's, which were never filled", async () => {
    const source = `
      import money from 'money';
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      const seen = [];
      for (const sign of ['$', '£', '¥']) {
        money.setSign(sign);
        seen.push(await h.timeout(60, () => [money.format(1), money.label(2), money.word(3)], { strategy }));
      }
      print(seen);`;
    const money = `
      let sign, formatter;
      const labels = new Map(), words = {};
      const formatterFor = (prefix) => (n) => prefix + n;
      exports.setSign = (text) => { sign = text; formatter = undefined; labels.clear(); for (const n in words) delete words[n]; };
      exports.word = (n) => (words[n] ??= sign + n);
      exports.format = (n) => (formatter ??= formatterFor(sign))(n);
      exports.label = (n) => labels.get(n) ?? labels.set(n, sign + n).get(n);`;
    expect(await program(source, { money })).toEqual([
      ['$1', '$2', '$3'],
      ['£1', '£2', '£3'],
      ['¥1', '¥2', '¥3'],
    ]);
  });

  test("reaches the objects that only a worker's package has made, if its setter hands it to each", async () => {
    const channels = `
      class Channel { constructor(level) { this.setLevel(level); } setLevel(level) { this.level = level; } }
      const main = new Channel('off'), byName = {};
      exports.get = (name) => (byName[name] ??= new Channel(main.level));
      exports.configure = (wanted) => { main.setLevel(wanted); for (const name in byName) byName[name].setLevel(wanted); };`;
    const source = `
      import channels from 'channels';
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      const look = () => h.timeout(60, () => channels.get('mail').level, { strategy });
      const levels = [await look()];
      for (const level of ['warn', 'info']) levels.push((channels.configure(level), await look()));
      print(levels);`;
    expect(await program(source, { channels })).toEqual(['off', 'warn', 'info']);
  });

  test('is found where a proxy, a bound function or a namesake of a built-in has taken the place of another', async () => {
    const hooks = `
      function greet() { return this.word; }
      module.exports = { proxied: new Proxy(() => 'default', {}), bound: greet.bind({ word: 'default' }), rebound: greet.bind({ word: 'default' }), Promise, greet };`;
    const source = `
      import hooks from 'hooks';
      hooks.proxied = new Proxy(() => 'mine', {});
      hooks.bound = function own() { return 'mine'; }.bind({ word: 'default' });
      hooks.rebound = hooks.greet.bind(new (class Word { word = 'mine'; })());
      hooks.Promise = class Promise { static word = 'mine'; };
      const look = (all) => [all.proxied(), all.bound(), all.rebound(), all.Promise.word];
      const { greet } = hooks;
      print(await h.timeout(60, () => (greet, look(hooks))));`;
    expect(await program(source, { hooks })).toEqual(Array(4).fill('mine'));
  });

  test("is found on a prototype that extends a stream, on a value that can be set at random, and beside a compiler's helper", async () => {
    const source = `
      import scene from 'scene';
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      scene.response.shout = () => 'HI';
      scene.up.x = 7;
      const block = () => [scene.response.shout(), scene.copyOfUp()];
      print([await h.timeout(60, block, { strategy }), block(), await h.timeout(60, block, { strategy })]);`;
    const scene = `
      var assign = function () { assign = Object.assign; return assign.apply(this, arguments); };
      class Vector { x = 0; randomise() { this.x = Math.random(); } }
      exports.response = Object.assign(Object.create(require('node:http').ServerResponse.prototype), { send() {} });
      exports.up = new Vector();
      exports.copyOfUp = () => assign({}, exports.up);`;
    expect(await program(source, { scene })).toEqual(Array(3).fill(['HI', { x: 7 }]));
  });

  test('is carried in a list that is called a queue, if nothing schedules its work', async () => {
    const source = `
      import locales from 'locales';
      locales.load('en');
      print(await h.timeout(60, () => locales.list()));`;
    const locales = `
      const loadQueue = [], loaded = [];
      exports.load = (name) => void loadQueue.push(name);
      exports.list = () => (loaded.push(...loadQueue.splice(0)), loaded);`;
    expect(await program(source, { locales })).toEqual(['en']);
  });

  test.each(['plugin, core', 'core, plugin'])(
    "is carried when a plugin has put its own object in a placeholder's place, reached as %s",
    async (order) => {
      const source = `
        import core from 'core';
        import plugin from 'plugin';
        core.use(plugin);
        for (const each of [${order}]) await h.timeout(60, () => each.load());
        print(await h.timeout(60, () => [core.convert.shout('hi'), plugin.convert.shout('hi')]));`;
      const core = `
        exports.load = () => 1;
        exports.convert = { shout: () => '' };
        exports.use = (plugin) => void (exports.convert = plugin.convert);`;
      const plugin = 'exports.load = () => 2; exports.convert = { shout: (text) => text.toUpperCase() };';
      expect(await program(source, { core, plugin })).toEqual(['HI', 'HI']);
    },
  );

  test('is carried for a package that the block reaches only through another', async () => {
    const source = `
      import shop from 'shop';
      import receipt from 'receipt';
      shop.setCurrency('NOK');
      print(await h.timeout(60, () => receipt()));`;
    const receipt = "const shop = require('shop'); module.exports = () => shop.describe()[0];";
    expect(await program(source, { shop: SHOP, receipt })).toBe('NOK');
  });
});

describe('built-ins and globals', () => {
  test('an addition is carried, at any time, and a replacement is not', async () => {
    const source = `
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      const block = () => [[1, 2].last?.(), Math.double?.(2), Math.abs(-1)];
      const seen = [await h.timeout(60, block, { strategy })];
      Object.defineProperty(Array.prototype, 'last', { value() { return this.at(-1); }, configurable: true });
      Math.double = (n) => 2 * n;
      BigInt.prototype.toJSON = function () { return String(this); };
      const { abs } = Math;
      Math.abs = (n) => (n === -1 ? 'mock' : abs(n));
      seen.push(await h.timeout(60, block, { strategy }), await h.timeout(60, () => JSON.stringify(1n), { strategy }));
      delete Array.prototype.last;
      print([...seen, await h.timeout(60, block, { strategy })]);`;
    expect(await program(source)).toEqual([[null, null, 1], [2, 4, 1], '"1"', [null, 4, 1]]);
  });

  test.each(['thread', 'process'])('the last addition is taken back in a %s, once it is deleted', async (isolation) => {
    const source = `
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0, isolation: '${isolation}' });
      const read = () => [].last?.() ?? 'none';
      const seen = [];
      for (const last of [undefined, () => 1, () => 2, undefined, () => 3, undefined]) {
        if (last) Array.prototype.last = last;
        else delete Array.prototype.last;
        const answers = new Set();
        for (let n = 0; n < 8; n++) answers.add(await h.timeout(60, () => read(), { strategy }));
        seen.push(...answers, await h.timeLimited(60, read, { strategy })());
      }
      print(seen);`;
    expect(await program(source)).toEqual(['none', 1, 2, 'none', 3, 'none'].flatMap((each) => [each, each]));
  });

  test('a timeLimited function has the additions of its first call, and a function that is passed to it those of its own', async () => {
    const source = `
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      BigInt.prototype.toJSON = function () { return String(this); };
      const show = h.timeLimited(60, (value) => JSON.stringify(typeof value === 'function' ? value() : value), { strategy });
      const seen = [await show({ id: 1n })];
      Set.prototype.toJSON = function () { return [...this]; };
      print([...seen, await show({ id: 2n }), await show(() => new Set([3n])), await show({ id: 4n })]);`;
    expect(await program(source)).toEqual(['{"id":"1"}', '{"id":"2"}', '["3"]', '{"id":"4"}']);
  });

  test('polyfills that pass for native functions are carried', async () => {
    const source = `
      import 'core-js/full/math/clamp.js';
      print(await h.timeout(60, () => [[1, 1, 2].uniqueBy(), Math.clamp(5, 1, 2)]));`;
    expect(await resultOf(`import 'core-js/full/array/unique-by.js';\n${PRELUDE}${source}`)).toEqual([[1, 2], 2]);
  });

  test("undici's global origin is carried, although Node keeps a global of undici's too", async () => {
    const source = `
      import { Request, setGlobalOrigin } from 'undici';
      setGlobalOrigin('http://shop.invalid');
      print(await h.timeout(60, () => new Request('/cart').url));`;
    expect(await program(source)).toBe('http://shop.invalid/cart');
  });

  test('a registry that a package keeps on globalThis is carried', async () => {
    const source = `
      import registry from 'registry';
      registry.add('tea');
      print(await h.timeout(60, () => registry.list()));`;
    const registry = `
      const list = () => (globalThis[Symbol.for('registry.items')] ??= []);
      module.exports = { list, add: (item) => list().push(item) };`;
    expect(await program(source, { registry })).toEqual(['tea']);
  });
});

describe('randomness', () => {
  test.each(['thread', 'process'])('no id repeats between the caller and its workers, in a %s', async (isolation) => {
    const source = `
      import { createRequire } from 'node:module';
      import { faker } from '@faker-js/faker/locale/en';
      import { createId } from '@paralleldrive/cuid2';
      import { customAlphabet, nanoid } from 'nanoid';
      import { v1, v4, v7 } from 'uuid';
      import ids from 'ids';
      const { ObjectId } = createRequire(import.meta.url)('bson');
      const digits = customAlphabet('0123456789', 30);
      ids.setPrefix('order-');
      // What is left of an id without its time must not repeat either.
      const make = () => [nanoid(), digits(), v1().slice(19) + v1().slice(0, 8), v4(), v4({}), v7().slice(14), createId(), String(new ObjectId()).slice(8), faker.string.uuid(), ids.next(), ids.drawn()];
      const strategy = h.createPool({ isolation: '${isolation}', maxWorkers: 2, maxCallsPerWorker: 5 });
      const made = [];
      for (let round = 0; round < 6; round++)
        made.push(make(), ...(await Promise.all([1, 2, 3].map(() => h.timeout(60, () => make(), { strategy })))), make());
      const all = made.flat();
      print([all.filter((id, at) => all.indexOf(id) < at), made.every((each) => each[9].startsWith('order-')), warnings]);`;
    const ids = `
      const { randomFillSync } = require('node:crypto');
      let prefix = '', pool, used = 0;
      const generator = { seed: Math.floor(Math.random() * 2 ** 31) };
      function refill() { randomFillSync((pool = Buffer.alloc(1024))); used = 0; }
      exports.setPrefix = (text) => void (prefix = text);
      exports.next = () => { if (!pool || used === 1024) refill(); return prefix + pool.toString('hex', used, (used += 8)); };
      exports.drawn = () => String((generator.seed = (generator.seed * 48271) % 2147483647));`;
    expect(await program(source, { ids })).toEqual([[], true, []]);
  });

  test('nor where the package is bundled', async () => {
    const contents = `
      import { timeout } from 'hardstop';
      import { nanoid } from 'nanoid';
      const ids = [nanoid()];
      for (let round = 0; round < 12; round++) ids.push(await timeout(60, () => nanoid()), ...(round % 6 ? [] : [nanoid()]));
      console.log(JSON.stringify([ids.length, new Set(ids).size]));`;
    const options = {
      bundle: true,
      minify: true,
      format: 'esm',
      platform: 'node',
      external: ['hardstop'],
      write: false,
    };
    const { outputFiles } = await build({ stdin: { contents, resolveDir: root }, ...options });
    expect(await resultOf(outputFiles[0].text)).toEqual([15, 15]);
  });
});

describe('what cannot be carried', () => {
  const CLIENT = `
    const net = require('node:net');
    let server, isOpen = false, greeting = 'hello', hook = (text) => text;
    function open() { server = net.createServer(); isOpen = true; }
    exports.ask = () => { if (!isOpen) open(); return hook(greeting + ' ' + server.listening); };
    exports.greet = (text) => void (greeting = text);
    exports.hook = (fn) => void (hook = fn);`;

  test("a package's own connection is left for the worker's to open, with one warning", async () => {
    const source = `
      import client from 'client';
      client.greet('hei');
      const answers = [client.ask(), await h.timeout(60, () => client.ask()), await h.timeout(60, () => client.ask())];
      print([answers, warnings]);`;
    const [answers, warnings] = await program(source, { client: CLIENT });
    expect(answers).toEqual(Array(3).fill('hei false'));
    expect(warnings).toEqual([expect.stringMatching(/of client .* server holds a Server.*setup/)]);
  });

  const WORKERS = {
    batcher: `
      let isScheduled = false;
      const jobs = [];
      exports.run = (work) => new Promise((resolve) => {
        jobs.push([work, resolve]);
        if (isScheduled) return;
        isScheduled = true;
        setTimeout(() => { isScheduled = false; for (const [work, resolve] of jobs.splice(0)) resolve(work()); }, 1);
      });`,
    limiter: `
      let active = 0;
      const line = [];
      exports.run = async (work) => {
        if (active >= 1) await new Promise((resolve) => line.push(resolve));
        active++;
        try { return await work(); } finally { active--; line.shift()?.(); }
      };`,
    clock: `
      let isStarted = false, ticks = 0;
      exports.run = async (work) => {
        if (!isStarted) { isStarted = true; setInterval(() => ticks++, 1).unref(); }
        for (const before = ticks; ticks === before; ) await new Promise(setImmediate);
        return work();
      };`,
    promises: "exports.run = (work) => require('bluebird').resolve().then(work); require('bluebird');",
  };

  test.each(Object.keys(WORKERS))(
    'work that the caller has under way in a %s package stays with the caller',
    async (name) => {
      const source = `
      import { run } from '${name}';
      const inBlock = () => h.timeout(20, () => run(() => 'there'));
      print(await Promise.all([run(() => 'here'), run(() => 'waiting'), inBlock(), run(inBlock)]));`;
      expect(await program(source, WORKERS)).toEqual(['here', 'waiting', 'there', 'there']);
    },
  );

  test('a table that is filled on first use agrees with the flag that says so, and a counter never goes back', async () => {
    const source = `
      import tables from 'tables';
      const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0 });
      const block = () => [tables.square(3), tables.cube(3), tables.nextId()];
      const seen = [block()];
      for (let round = 0; round < 3; round++) seen.push(await h.timeout(60, block, { strategy }));
      print(seen);`;
    const tables = `
      let hasSquares = false, hasCubes = false, lastId = 0;
      const squares = new Int32Array(256), cubes = new Map();
      exports.square = (n) => { if (!hasSquares) { squares.forEach((_, at) => (squares[at] = at * at)); hasSquares = true; } return squares[n]; };
      exports.cube = (n) => { if (!hasCubes) { for (let at = 0; at < 60000; at++) cubes.set(at, at ** 3); hasCubes = true; } return cubes.get(n); };
      exports.nextId = () => ++lastId;`;
    expect(await program(source, { tables })).toEqual([1, 2, 3, 4].map((id) => [9, 27, id]));
  });

  test('a setting that uses a handle fails the block that touches it, and no other', async () => {
    const source = `
      import net from 'node:net';
      import client from 'client';
      const socket = new net.Socket();
      client.hook((text) => (socket.write(text), text));
      print([await h.timeout(60, () => typeof client.ask), await h.timeout(60, () => client.ask()).catch((error) => [error.code, error.message])]);`;
    const [untouched, [code, message]] = await program(source, { client: CLIENT });
    expect([untouched, code]).toEqual(['function', 'ERR_CAPTURE']);
    expect(message).toMatch(/client → hook.* a socket\n.*client.*setup/);
  });

  test('a huge cache is left out, with a warning, and the settings beside it are not', async () => {
    const source = `
      import squares from 'squares';
      squares.options.sign = -1;
      for (let n = 0; n < 15_000; n++) squares.of(n);
      print([await h.timeout(60, () => [squares.of(3), squares.size()]), warnings]);`;
    const squares = `
      const cache = new Map();
      exports.options = { sign: 1 };
      exports.size = () => cache.size;
      exports.of = (n) => exports.options.sign * (cache.get(n) ?? cache.set(n, n * n).get(n));`;
    expect(await program(source, { squares })).toEqual([[-9, 1], [expect.stringMatching(/squares.*cache/)]]);
  });

  test("a monitoring agent's patches stay behind", async () => {
    const source = `
      import { createRequire } from 'node:module';
      const require = createRequire(import.meta.url);
      const { InstrumentationBase } = require('@opentelemetry/instrumentation');
      const shop = require('shop');
      const spans = [];
      const timer = setInterval(() => {}, 1000).unref();
      class Agent extends InstrumentationBase {
        init() {
          this._wrap(shop, 'describe', (original) => function () { timer.refresh(); spans.push('describe'); return original.call(this); });
        }
      }
      new Agent('agent', '1', {});
      shop.setCurrency('NOK');
      print([shop.describe()[0], await h.timeout(60, () => shop.describe()[0]), spans, warnings]);`;
    expect(await program(source, { shop: SHOP })).toEqual(['NOK', 'NOK', ['describe'], []]);
  });

  test('a package that does not load in a thread still works in a process, with a warning', async () => {
    const source = `
      import picky from 'picky';
      print([await h.timeout(60, () => picky(), { strategy: 'process' }), warnings]);`;
    const picky = "process.chdir('.'); module.exports = () => 'ran';";
    expect(await program(source, { picky })).toEqual(['ran', [expect.stringMatching(/picky.*chdir/)]]);
  });

  test('the first look at a package ends with the deadline, and a later call goes on from there', async () => {
    const source = `
      import slow from 'slow';
      const first = await h.tryTimeout(h.Deadline.in(1), () => slow());
      fs.writeFileSync('go', '');
      print([first.status, await h.timeout(60, () => slow())]);`;
    const slow = `
      if (!require('node:worker_threads').isMainThread) while (!require('node:fs').existsSync('go'));
      module.exports = () => 'ran';`;
    const { stdout } = await runScript(PRELUDE + source, { files: packageFiles({ slow }) });
    expect(JSON.parse(stdout)).toEqual(['timeout', 'ran']);
  });
});
