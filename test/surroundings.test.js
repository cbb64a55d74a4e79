// Loggers and async stores, which tie a block to its caller; and functions in results, which must agree with the data beside them.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Console } from 'node:console';
import { Writable } from 'node:stream';
import { CaptureError, timeLimited, timeout, timeoutSync, tryTimeout } from 'hardstop';
import pino from 'pino';
import { describe, expect, test } from 'vitest';
import winston from 'winston';
import { PRELUDE } from './support/prelude.js';
import { runScript } from './support/scripts.js';

function sink() {
  const lines = [];
  const write = (chunk, _encoding, done) => (lines.push(String(chunk).trim()), done());
  return { lines, stream: new Writable({ write }) };
}

const loggers = {
  pino: (stream) => pino({ base: null, timestamp: false }, stream),
  'pino, to a plain object': (stream) =>
    pino({ base: null, timestamp: false }, { write: (line) => stream.write(line) }),
  winston: (stream) => winston.createLogger({ transports: [new winston.transports.Stream({ stream })] }),
  Console: (stream) => new Console(stream),
};

describe.each(['thread', 'process'])('in a %s', (strategy) => {
  test.each(Object.entries(loggers))(
    '%s logs once, in order, and before a killed call rejects',
    async (_name, make) => {
      const [{ lines, stream }, direct] = [sink(), sink()];
      const write = (log) => {
        log.error('b');
        log.debug('c');
        (log.child?.({ job: 1 }) ?? log).warn('d %d', 4);
      };
      const log = make(stream);
      log.info('a');
      for (let call = 0; call < 3; call++) await timeout(60, () => write(log), { strategy });
      const { status } = await tryTimeout(
        1,
        () => {
          for (write(log); ;);
        },
        { strategy },
      );
      const heard = [...lines];

      const directLog = make(direct.stream);
      directLog.info('a');
      for (let call = 0; call < 4; call++) write(directLog);
      expect([status, heard]).toEqual(['timeout', direct.lines]);
    },
  );

  test("pino's default destination gets its lines", async () => {
    const { stdout } = await runScript(`${PRELUDE}
      import pino from 'pino';
      const log = pino();
      log.info('a');
      await h.timeout(60, () => log.error(new Error('b')), { strategy: '${strategy}' });
      log.info('c');`);
    expect(
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).msg),
    ).toEqual(['a', 'b', 'c']);
  });

  test("an AsyncLocalStorage has a copy of the caller's store", async () => {
    const requests = new AsyncLocalStorage();
    const block = async () => (await null, requests.getStore()?.id);
    const limited = timeLimited(60, block, { strategy });
    const both = () => Promise.all([timeout(60, block, { strategy }), limited()]);
    const seen = [];
    for (const id of [1, 2, 3]) seen.push(await requests.run({ id }, both));
    expect([...seen, await both()]).toEqual([
      [1, 1],
      [2, 2],
      [3, 3],
      [undefined, undefined],
    ]);
  });
});

test('a logger follows its level, logs for a blocked caller, and refuses what it cannot do', async () => {
  const { lines, stream } = sink();
  const log = loggers.pino(stream);
  const block = () => (log.debug('x'), [log.level, log.isLevelEnabled('debug')]);
  for (let call = 0; call < 3; call++) expect(timeoutSync(60, block)).toEqual(['info', false]);
  log.level = 'debug';
  expect([timeoutSync(60, block), lines]).toEqual([['debug', true], ['{"level":20,"msg":"x"}']]);
  await expect(timeout(60, () => log.setBindings({}))).rejects.toThrow(CaptureError);
});

test("a logger follows a transport's own level, and bindings that are set later", async () => {
  const { lines, stream } = sink();
  const transport = new winston.transports.Stream({ stream, level: 'info' });
  const log = winston.createLogger({ format: winston.format.simple(), transports: [transport] });
  const bound = loggers.pino(sink().stream);
  const logOnly = () => void log.debug('x');
  const region = () => bound.bindings().region;
  for (let call = 0; call < 4; call++) {
    await timeout(60, () => logOnly());
    expect(await timeout(60, () => region())).toBeUndefined();
  }
  transport.level = 'debug';
  bound.setBindings({ region: 'north' });
  await timeout(60, () => logOnly());
  await expect.poll(() => lines, { timeout: 30_000 }).toEqual(['debug: x']);
  expect(await timeout(60, () => region())).toBe('north');
});

describe('a function in a result', () => {
  const makers = {
    'a URL'() {
      const url = new URL('http://shop.invalid/');
      return { add: () => url.searchParams.append('item', 'tea'), count: () => url.searchParams.size };
    },
    'an array': () => {
      const items = [];
      return { add: (item) => items.push(item), count: () => items.length };
    },
    'a variable': () => {
      let count = 0;
      return { add: () => ++count, count: () => count };
    },
    'a map': () => {
      const items = new Map();
      return { add: (item) => items.set(items.size, item), count: () => items.size };
    },
    'a date': () => {
      const date = new Date(0);
      return { add: () => date.setTime(+date + 1), count: () => +date };
    },
    'a buffer': () => {
      const bytes = new Uint8Array(1);
      return { add: () => bytes[0]++, count: () => bytes[0] };
    },
    'a private field': () =>
      new (class {
        #count = 0;
        add = () => ++this.#count;
        count = () => this.#count;
      })(),
    'its bound receiver': () => {
      const cart = { items: 0 };
      const methods = {
        add() {
          this.items++;
        },
        count() {
          return this.items;
        },
      };
      return Object.assign(cart, { add: methods.add.bind(cart), count: methods.count.bind(cart) });
    },
  };

  test.each(Object.entries(makers))('is a copy if the block has changed %s', async (_what, make) => {
    const cart = make();
    const limited = timeLimited(60, (given) => (given.add('tea'), given));
    // The first call copies the cart, and the later ones use a kept copy.
    const calls = [...Array(3).fill(() => timeout(60, () => (cart.add('tea'), cart))), () => limited(cart)];
    for (const call of calls) {
      const result = await call();
      result.add('pot');
      expect([result.count(), cart.count()]).toEqual([2, 0]);
    }
  });

  test('is the original if nothing that it closes over has changed, and a class always is', async () => {
    const [cart, other] = [makers['an array'](), makers['a variable']()];
    class Order {
      static made = 0;
    }
    for (let call = 0; call < 3; call++) {
      const result = await timeout(60, () => (other.add(), Order.made++, [cart, Order]));
      expect([result[0].count === cart.count, result[1] === Order]).toEqual([true, true]);
    }
  });
});

test('a File and a FormData cross, both ways', async () => {
  const form = new FormData();
  form.append('notes', new File(['tea'], 'notes.txt', { type: 'text/plain', lastModified: 5 }));
  const file = (await timeout(60, () => form)).get('notes');
  expect([file.name, file.type, file.lastModified, await file.text()]).toEqual(['notes.txt', 'text/plain', 5, 'tea']);
});

test("WebAssembly's exported function is refused for what it is", async () => {
  const bytes = Buffer.from('0061736d0100000001040160000003020100070501016600000a040102000b', 'hex');
  const { f } = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports;
  await expect(timeout(60, () => f())).rejects.toThrow(/f, a function that a WebAssembly instance exports\n.*Module/);
});
