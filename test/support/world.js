// A small application's state, the ways to change it, and a description of all of it that a block could see.
const TAG = Symbol('tag');
const KEYS = ['a', 'b', 'c', '0', '1', TAG];
const pick = (list, n) => list[n % list.length];

class Account {
  static #opened = 0;
  #balance = 0;
  a = 'own';

  get balance() {
    return this.#balance;
  }
  set balance(value) {
    this.#balance = value;
  }
  static get opened() {
    return Account.#opened;
  }
}

/** Each takes the world and three numbers, which choose an object, a key and a value. It may throw, on a frozen object. */
export const changes = {
  assign: (world, at, key, value) => (world.object(at)[pick(KEYS, key)] = world.value(value)),
  remove: (world, at, key) => delete world.object(at)[pick(KEYS, key)],
  moveToEnd(world, at, key) {
    const [object, name] = [world.object(at), pick(KEYS, key)];
    const descriptor = Object.getOwnPropertyDescriptor(object, name);
    if (descriptor && delete object[name]) Object.defineProperty(object, name, descriptor);
  },
  // An array's elements cross without their attributes.
  attributes: (world, at, key, bits) =>
    Object.defineProperty(world.object(at), pick(['a', 'b', 'c'], key), {
      writable: bits % 2 === 0,
      enumerable: bits % 4 < 2,
      configurable: bits % 16 < 12,
    }),
  accessor: (world, at, key, which) =>
    Object.defineProperty(world.object(at), pick(['a', 'b', 'c'], key), {
      get: pick(world.getters, which),
      configurable: true,
    }),
  prototype: (world, at, which) => Object.setPrototypeOf(world.plain[at % 3], pick(world.prototypes, which)),
  lock: (world, at, how) => Object[pick(['freeze', 'seal', 'preventExtensions'], how)](world.object(at)),
  push: (world, _at, _key, value) => world.list.push(world.value(value)),
  resize: (world, length) => (world.list.length = length % 5),
  put: (world, _at, key, value) => world.map.set(world.value(key), world.value(value)),
  toggle: (world, key) => world.set.delete(world.value(key)) || world.set.add(world.value(key)),
  rotate(world) {
    const [first] = world.map;
    if (first && world.map.delete(first[0])) world.map.set(...first);
  },
  label: (world, at, _key, value) => world.labels.set(world.object(at), world.value(value)),
  unlabel: (world, at) => world.labels.delete(world.object(at)),
  bytes: (world, which, index, value) => (pick(world.buffers, which)[index % 4] = value),
  time: (world, time) => world.date.setTime(time),
  match: (world) => world.pattern.test('aaa'),
  path: (world, n) => (world.url.pathname = `/${n}`),
  deposit: (world, _at, _key, value) => (world.account.balance = world.value(value)),
  reassign: (world, which, _key, value) => pick(world.setters, which)(world.value(value)),
};

export function makeWorld() {
  let shared = 0;
  let hidden = 0;
  const counter = (() => {
    let n = 0;
    return () => ++n;
  })();
  const prototypes = [Object.prototype, null, { a: 'inherited' }, { c: 'inherited' }];
  const world = {
    prototypes,
    plain: [{ a: 1, b: { a: 2 } }, { b: 1, a: 2 }, {}],
    list: [1, 2],
    map: new Map([['a', 1]]),
    set: new Set([1]),
    labels: new WeakMap(),
    buffers: [new Uint8Array(4), Buffer.from('pool')],
    date: new Date(0),
    pattern: /a/g,
    url: new URL('https://example.com/'),
    account: new Account(),
    tagged: Object.assign(() => 0, { a: 1 }),
    getters: [() => shared, () => 'got'],
    setters: [(value) => (shared = value), (value) => (hidden = value)],
    object: (n) => pick(objects, n),
    value: (n) => (n < 12 ? pick(objects, n) : n < 16 ? { a: n } : pick([n, `text ${n}`, undefined, null, -0, NaN], n)),
  };
  const objects = [...world.plain, ...prototypes.slice(2), world.list, world.map, world.account, world.tagged];
  const known = [...objects, ...world.getters, Object.prototype, Account.prototype];

  function show(value, depth = 0) {
    if (known.includes(value)) return `#${known.indexOf(value)}`;
    if (typeof value !== 'object' || value === null) return typeof value === 'function' ? 'function' : [value];
    return depth > 1 ? 'deep' : contents(value, depth + 1);
  }
  function contents(object, depth) {
    const parts = (key) =>
      Object.entries(Object.getOwnPropertyDescriptor(object, key)).map(([name, part]) => [name, show(part, depth)]);
    const properties = Reflect.ownKeys(object).map((key) => [String(key), parts(key)]);
    return [known.indexOf(Object.getPrototypeOf(object)), Object.isExtensible(object), properties];
  }

  const [first, second] = world.plain;
  const { account } = world;
  return {
    apply: (list) =>
      list.map(([name, ...numbers]) => {
        try {
          changes[name](world, ...numbers);
          return 'done';
        } catch (error) {
          return error.name;
        }
      }),
    look: () => [
      objects.map((object) => [contents(object, 0), world.labels.has(object) && show(world.labels.get(object))]),
      [...Map.prototype.entries.call(world.map), [...world.set]].map((values) => values.map((value) => show(value))),
      world.buffers.map((bytes) => [...bytes]),
      [world.date.getTime(), world.pattern.lastIndex, world.url.href, Account.opened],
      [show(world.account.balance), show(shared), show(hidden)],
    ],
    glance: () => {
      const brief = (value) => (Object(value) === value ? typeof value : value);
      return [brief(first.a), brief(first.b?.a), brief(second.c), brief(account.balance), brief(hidden), counter()];
    },
  };
}
