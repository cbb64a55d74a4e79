// Blocks that use the language and Node's built-ins. Each must give the same in a worker as it does directly.
import { execFile } from 'node:child_process';
import { createHash, createHmac, createSecretKey } from 'node:crypto';
import { channel } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import fs, { readFileSync, stat } from 'node:fs';
import * as path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { callbackify, debuglog, promisify } from 'node:util';
import { gzipSync, gunzipSync } from 'node:zlib';
import { throwing } from './compare.js';
import double, { count, increment, incrementOther, other, ParseError, settings } from './modules/counter.js';
import * as counter from './modules/counter.js';

const BASE = 10;
const KEY = Symbol('key');
const fib = (n) => (n < 2 ? n : fib(n - 1) + fib(n - 2));
const isEven = (n) => n === 0 || isOdd(n - 1);
const isOdd = (n) => n !== 0 && isEven(n - 1);

let evaluations = 0;
const counted = (value) => (evaluations++, value);

class Shape {
  static made = 0;
  static #secret = counted(7);
  static {
    counted();
  }
  #id;
  label = 'shape';

  constructor(id) {
    this.#id = id;
    Shape.made++;
  }
  get id() {
    return this.#id;
  }
  set id(value) {
    this.#id = value * 2;
  }
  #hidden() {
    return `#${this.#id}`;
  }
  describe() {
    return `${this.label}${this.#hidden()}`;
  }
  sameAs(other) {
    return #id in other && other.#id === this.#id;
  }
  static secret() {
    return Shape.#secret;
  }
  static create(...args) {
    return new this(...args);
  }
}

class Circle extends counted(Shape) {
  #id = 'inner';
  [KEY] = 'keyed';
  grow = (by) => (this.radius += by) + this.#id;

  constructor(id, { radius }) {
    super(id);
    this.radius = radius;
  }
  describe() {
    return `${super.describe()}(${this.radius},${this.#id})`;
  }
  *[counted(Symbol.iterator)]() {
    yield this.radius;
  }
  static create(...args) {
    return Object.assign(super.create(...args), { created: true });
  }
  later() {
    return () => super.describe() + this.#id;
  }
}

class Money {
  #cents;
  #history = [];

  constructor(cents) {
    if (!Number.isInteger(cents)) throw new TypeError('whole cents only');
    this.#cents = cents;
  }
  plus(other) {
    return new Money(this.#cents + other.#cents);
  }
  toString() {
    return `${this.#cents}c${this.#history.length}`;
  }
}

class Stack extends Array {
  get top() {
    return this.at(-1);
  }
}

class Tally extends Map {
  #total = 0;
  add(key) {
    this.#total++;
    return this.set(key, (this.get(key) ?? 0) + 1);
  }
  get total() {
    return this.#total;
  }
}

class Service {
  db = new Promise(() => {});
  factor = 3;
  crunch() {
    return this.helper() * this.factor;
  }
  helper() {
    return BASE;
  }
  block() {
    return () => this.crunch();
  }
}

function Legacy(name) {
  this.name = name;
}
Legacy.prototype.greet = function () {
  return `hello ${this.name}`;
};

const secrets = new WeakMap();
class Guarded {
  constructor(secret) {
    secrets.set(this, secret);
  }
  reveal() {
    return secrets.get(this);
  }
}

function makeCounter() {
  let n = 0;
  return { next: () => ++n, read: () => n };
}

function* take(limit) {
  for (let i = 0; i < limit; i++) yield i * BASE;
}

async function* ticks() {
  yield await Promise.resolve(BASE);
}

const memo = new Map();
let misses = 0;
function square(n) {
  if (!memo.has(n)) memo.set(n, (misses++, n * n));
  return memo.get(n);
}

const wrap = (fn) => (n) => fn(n) + 1000;
const wrappedExpression = wrap(function wrappedExpression(n) {
  return n === 0 ? 0 : wrappedExpression(n - 1);
});
function wrappedDeclaration(n) {
  return n === 0 ? 0 : wrappedDeclaration(n - 1);
}
// eslint-disable-next-line no-func-assign
wrappedDeclaration = wrap(wrappedDeclaration);

const circle = new Circle(4, { radius: 2 });
const price = new Money(150);
const guarded = new Guarded('psst');
const legacy = new Legacy('Ada');
const tally = new Tally().add('a').add('a');
const Color = Object.freeze({ red: Object.freeze({ name: 'red' }), blue: Object.freeze({ name: 'blue' }) });
const cyclic = { name: 'loop', list: [] };
cyclic.list.push(cyclic, cyclic);
const bytes = new ArrayBuffer(8);
const views = { u8: new Uint8Array(bytes), u32: new Uint32Array(bytes, 4), view: new DataView(bytes, 2, 4) };
const text = Buffer.from('hello world');
const word = text.subarray(6);
const parent = { hello: () => 'parent' };
const child = {
  __proto__: parent,
  hello() {
    return `${super.hello()} and child`;
  },
};
const temperature = {
  celsius: 20,
  get fahrenheit() {
    return this.celsius * 1.8 + 32;
  },
  set fahrenheit(value) {
    this.celsius = (value - 32) / 1.8;
  },
};
const defaults = new Proxy({ a: 1 }, { get: (target, key) => target[key] ?? BASE });
const format = new Intl.NumberFormat('de-DE', { style: 'currency', currency: 'EUR' });
const collator = new Intl.Collator('sv', { numeric: true });
const sticky = /a/gy;
sticky.exec('aaa');
const emitter = new EventEmitter().on('ping', (list) => list.push(BASE));
const ready = Promise.resolve({ loaded: true });
const secretKey = createSecretKey(Buffer.from('k'.repeat(32)));
const statAsync = promisify(stat);
const execFileAsync = promisify(execFile);
const addLater = promisify((a, b, done) => done(null, a + b + BASE));
const withCallback = callbackify(async () => BASE);
const boundMethod = circle.describe.bind(circle);
const boundNative = Math.max.bind(null, 7);
const detached = Circle.prototype.describe;
const { max } = Math;
const encoder = new TextEncoder();
const weak = new WeakRef(settings);
const tagged = Object.assign((n) => n + tagged.step, { step: 5 });
globalThis.addedByApplication = { rate: 4 };

const values = {
  primitives: [0, -0, NaN, -1, -7.5, -13, Infinity, 2n ** 70n, '', '\ud800', 'é😀', null, undefined, true],
  collections: [new Map([[cyclic, new Set([cyclic])]]), new Date(0), /x/iu, new URL('https://example.com/a?b=1')],
  boxed: [Object(1), Object('ab'), Object(false), Object(3n)],
  binary: [Buffer.from('abc'), new Float64Array([1.5]), new BigInt64Array([1n]), new ArrayBuffer(3)],
  sparse: Object.assign([], { 3: 'x', extra: true }),
  long: Object.assign(
    Array.from({ length: 100 }, (_, i) => i),
    { extra: true },
  ),
  bare: Object.assign(Object.create(null), { a: 1 }),
  tricky: JSON.parse('{"__proto__": {"a": 1}, "constructor": 2, "toString": 3}'),
  symbols: { [KEY]: 1, [Symbol.for('shared')]: 2, [Symbol.iterator]: 3 },
  query: new URLSearchParams('a=1&a=2'),
};

const ledger = Object.defineProperties(Array(100).fill(1), { total: { value: 100 }, [KEY]: { value: 'kept' } });
const packet = Buffer.alloc(16);
const field = packet.subarray(4, 8);
const page = Buffer.alloc(Buffer.poolSize);
const line = page.subarray(8, 16);
const japanese = new Intl.DateTimeFormat('ja', { year: 'numeric', month: 'long', day: 'numeric', hour: 'numeric' });
const { searchParams: query } = (globalThis[Symbol.for('address')] = new URL('https://example.com/?x=1'));
const debug = debuglog('differential');
const onlyOnce = new EventEmitter().once('ping', (list) => list.push(BASE));
const metrics = channel('differential');
const { stdout } = process;
const loadedAt = performance.now();

const pair = makeCounter();
const [first, second] = [makeCounter(), makeCounter()];

export const blocks = {
  'helpers and constants': () => [fib(BASE), isEven(7), square(3), square(3), misses],
  'named, default and namespace imports': () => [double(2), settings.limit, counter.default(3), counter.settings.names],
  'an import that shadows a global': () => setTimeout(1, 'from timers/promises'),
  'a local that shadows a global': (() => {
    const Math = { PI: 3 };
    return () => Math.PI;
  })(),
  'typeof an undeclared name': () => [typeof notDeclaredAnywhere, typeof window],
  'a global that the application added': () => [globalThis.addedByApplication.rate, addedByApplication.rate], // eslint-disable-line no-undef
  'a live binding of an import': () => [increment(), increment(), count, counter.count],
  'imports that only look alike': () => [incrementOther() - other, count],
  'two closures sharing a let': () => [pair.next(), pair.next(), pair.read()],
  'closures with a let each': () => [first.next(), first.next(), second.next(), first.read(), second.read()],
  'a let shared with the block': (() => {
    let total = 0;
    let step = () => 1;
    const add = () => ({ total } = { total: total + step() });
    const speedUp = () => (step = () => 10);
    return () => (add(), speedUp(), add(), { total, step: step() });
  })(),
  'a let shared by generators': (() => {
    let n = 0;
    function* up() {
      yield ++n;
    }
    function* down() {
      yield (n -= 10);
    }
    return () => [...up(), ...down(), ...up()];
  })(),
  'a named expression means itself': () => wrappedExpression(3),
  'a declaration means its variable': () => wrappedDeclaration(3),
  'arguments in an arrow': (function () {
    return () => [arguments.length, arguments[1]];
  })('a', 'b'),
  'subclasses and super': () => [circle.describe(), circle instanceof Shape, Circle.create(1, { radius: 5 }).created],
  'statics run once': () => [Shape.secret(), Shape.made, new Shape(1).id, Shape.made, evaluations],
  'private fields, methods and brands': () => [
    circle.sameAs(new Shape(4)),
    circle.sameAs({}),
    String(price.plus(price)),
  ],
  'accessors of a class': () => ((circle.id = 4), circle.id),
  'computed keys': () => [[...circle], circle[KEY], new Circle(1, { radius: 1 })[KEY]],
  'an arrow in a field': () => circle.grow(1),
  'an arrow that uses super and a private name': circle.later(),
  'this in an arrow, beside an uncopyable value': new Service().block(),
  'subclasses of built-ins': () => [Stack.of(1, 2).top, Stack.of(1), tally.add('b').total, [...tally]],
  'constructor functions': () => [legacy.greet(), legacy instanceof Legacy, new Legacy('Bo')],
  'state in a WeakMap': () => [guarded.reveal(), new Guarded('new').reveal()],
  'super in an object literal': () => child.hello(),
  'accessors of an object': () => ((temperature.fahrenheit = 212), [temperature.celsius, temperature.fahrenheit]),
  generators: async () => [[...take(3)], (await ticks().next()).value, Object.prototype.toString.call(take(0))],
  'bound and detached functions': () => [
    boundMethod(),
    boundMethod.name,
    boundNative(3),
    detached.call(circle),
    max(1, 2),
  ],
  'promisified functions': async () => [
    (await statAsync('.')).isDirectory(),
    await addLater(1, 2),
    await promisify(withCallback)(),
  ],
  'a promisified child process': async () => (await execFileAsync('echo', ['hi'])).stdout,
  'properties and names of functions': () => [tagged(1), fib.name, fib.length, Circle.name, take.name],
  'built-in modules': () => [
    path.join('a', 'b'),
    fs.existsSync('.'),
    gunzipSync(gzipSync('z')),
    createHash('md5').digest('hex'),
  ],
  'strict mode': throwing(() => {
    Color.red.name = 'green';
    return 1;
  }),
  'frozen constants': () => [Object.isFrozen(Color), Color.red === Color.red, Color.blue],
  'hidden properties of a long array': () => [ledger.total, ledger[KEY]],
  'a proxy': () => [defaults.a, defaults.b],
  'objects of Intl': () => [format.format(1234.5), ['a10', 'a2', 'ä'].sort(collator.compare)],
  'the state of a regular expression': () => [sticky.lastIndex, sticky.exec('aaa'), /(?<x>b)/d.exec('ab')],
  'an emitter with listeners': () => ((list) => (emitter.emit('ping', list), list))([]),
  'a settled promise': async () => await ready,
  'keys, encoders and weak references': () => [
    createHmac('sha1', secretKey).digest('hex'),
    encoder.encode('é'),
    weak.deref().limit,
  ],
  'values, there and back': () => values,
  'cycles and shared identity': () => [cyclic.list[0] === cyclic, cyclic],
  'views of one buffer': () => ((views.u32[0] = 0x01020304), [views.u8, views.view.getUint16(2)]),
  'slices of one Buffer': () => (word.fill('x'), text.toString()),
  'an object with an accessor, made in the block': () => {
    const side = BASE;
    return {
      get area() {
        return side * side;
      },
    };
  },
  'a Buffer and its subarray': () => (field.fill(1), line.fill(2), [packet, field.byteOffset, page[8]]),
  'a date format that its resolved options do not give': () => japanese.format(3e8),
  'a URL under a symbol, and its own searchParams': () => (query.set('x', '2'), globalThis[Symbol.for('address')].href),
  'what Node made': () => {
    const heard = [];
    for (let n = 0; n < 2; n++) onlyOnce.emit('ping', heard);
    return [debug('unseen'), stdout.write(''), heard, metrics.hasSubscribers, performance.now() > loadedAt];
  },
  'an error subclass': throwing(() => {
    throw new ParseError('bad token', 3, { cause: new RangeError('inner') });
  }),
  'an error of fs': throwing(() => readFileSync('/no/such/file')),
  'an AggregateError': throwing(() => Promise.any([Promise.reject(new TypeError('a')), Promise.reject(1)])),
  'a DOMException': throwing(() => structuredClone(Symbol('x'))),
  'an undeclared name': throwing(() => notDeclaredAnywhere), // eslint-disable-line no-undef
  ...Object.fromEntries(
    [undefined, null, 0, '', false, { plain: 1 }].map((value) => [
      `a thrown ${JSON.stringify(value)}`,
      throwing(() => {
        throw value;
      }),
    ]),
  ),
};

export const classes = { Circle, Color, Guarded, KEY, Money, Shape, Tally, price };
