import { getEventListeners, once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { Deadline, TimeoutError, withDeadline } from 'hardstop';
import { patchHttp } from 'hardstop/http';
import { withVirtualClock } from 'hardstop/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { answerTo, ask, deferred, listen, LONG, servers } from '../support/http.js';

const TIMEX = 'x-timex-deadline';
const patch = (options) => onTestFinished(patchHttp(options));
const echo = () => listen((req, res) => res.end(JSON.stringify(req.headers)));
const failureOf = (promise) => promise.then(undefined, (error) => error);
const textOf = async (request) => (await answerTo(request)).text;

const clients = {
  fetch: async (url, options) => (await fetch(url, options)).text(),
  'fetch with a Request': async (url, options) => (await fetch(new Request(url, options))).text(),
  'http.request': (url, options) => textOf(http.request(url, options).end()),
  'http.get with options': (url, options) =>
    textOf(http.get({ host: '127.0.0.1', port: new URL(url).port, ...options })),
};

describe.each(Object.entries(clients))('%s', (_, get) => {
  test("is refused after the expiry, with the deadline's own error, and opens no connection", async () => {
    patch();
    const ports = new Set();
    const counting = (handler) => http.createServer(handler).on('connection', (socket) => ports.add(socket.remotePort));
    const url = await listen((req, res) => res.end('ok'), counting);
    await expect(withDeadline(0, () => get(url))).rejects.toThrow(TimeoutError);
    await expect(withDeadline(0, () => get(url), { error: RangeError })).rejects.toThrow(RangeError);
    expect([await get(url), ports.size]).toEqual(['ok', 1]);
  });

  test.each(['head', 'body'])('is aborted while it waits for the %s', async (part) => {
    patch();
    const arrived = deferred();
    const url = await listen((req, res) => {
      if (part === 'body') res.write('half');
      setTimeout(arrived.resolve, 20, res);
    });
    await withDeadline(
      LONG,
      async (deadline) => {
        const failure = failureOf(get(url));
        const closed = once(await arrived.promise, 'close');
        deadline.reset(0.01);
        expect(await failure).toBeInstanceOf(TimeoutError);
        expect((await failure).message).toBe('lookup: execution expired after 0.01 s');
        await closed;
      },
      { name: 'lookup' },
    );
  });

  test("honours the caller's own signal", async () => {
    patch();
    const controller = new AbortController();
    const url = await listen(() => controller.abort());
    for (const when of ['during', 'before']) {
      const error = await failureOf(withDeadline(LONG, () => get(url, { signal: controller.signal })));
      expect(error.name, when).toBe('AbortError');
    }
  });

  test('sends the time left to listed origins only, and keeps other headers', async () => {
    const [listed, other] = [await echo(), await echo()];
    patch({ propagate: [`${listed}/`] });
    const headers = Object.freeze({ mine: 'kept' });
    const seen = async (limit, url, options) =>
      JSON.parse(await withDeadline(limit, () => get(url, { headers }), options));
    await withVirtualClock(async () => {
      expect(await seen(1.5009, listed)).toMatchObject({ [TIMEX]: 'ms=1500;depth=1', mine: 'kept' });
      expect(await seen(null, listed)).toMatchObject({ [TIMEX]: 'ms=inf;depth=1' });
      expect(await seen(5, other)).not.toHaveProperty(TIMEX);
      expect(await seen(0, listed, { exclude: ['http'] })).not.toHaveProperty(TIMEX);
      expect(JSON.parse(await get(listed))).not.toHaveProperty(TIMEX);
      const forwarded = await withDeadline(2, () => get(listed, { headers: { [TIMEX]: 'ms=9999' } }));
      expect(JSON.parse(forwarded)[TIMEX]).toBe('ms=2000;depth=1');
    });
  });

  test('says ms=0 where `once` lets a late request through', async () => {
    const url = await echo();
    patch({ propagate: [url] });
    const twice = async () => [await failureOf(get(url)), JSON.parse(await get(url))[TIMEX]];
    expect(await withDeadline(0, twice, { once: true })).toEqual([expect.any(TimeoutError), 'ms=0;depth=1']);
  });
});

test('fetch keeps a body, and leaves no listener on a shared signal', async () => {
  const url = await listen((req, res) => req.pipe(res));
  patch({ propagate: [url] });
  const { signal } = new AbortController();
  const post = (body) => new Request(url, { method: 'POST', body });
  await withDeadline(LONG, async () => {
    expect(await (await fetch(post('a'), { signal })).clone().text()).toBe('a');
    expect(await (await fetch(url, post('b'))).text()).toBe('b');
    await fetch(url, { method: 'HEAD', signal });
    await expect(fetch('no url', { signal })).rejects.toThrow(TypeError);
  });
  await vi.waitFor(() => expect(getEventListeners(signal, 'abort')).toEqual([]), { timeout: 30_000 });
});

test('a redirect takes the header to a listed origin only', async () => {
  const [listed, other] = [await echo(), await echo()];
  const first = await listen((req, res) => res.writeHead(302, { location: req.headers.to }).end());
  patch({ propagate: [first, listed] });
  const follow = (to) => withDeadline(LONG, async () => (await fetch(first, { headers: { to } })).json());
  expect(await follow(listed)).toHaveProperty(TIMEX);
  expect(await follow(other)).not.toHaveProperty(TIMEX);
});

test('every call form of node:http gets the header', async () => {
  const url = await echo();
  patch({ propagate: [url] });
  const callback = vi.fn();
  const forms = [
    () => http.get(url, callback),
    () => http.get(new URL(url), {}, callback),
    () => http.get({ hostname: '127.0.0.1', port: new URL(url).port }, callback),
    () => http.get(url, { headers: ['Host', 'a', TIMEX, 'ms=1'] }, callback),
    () => http.get(url, { headers: [['Host', 'a']] }, callback),
    () => http.request(url, { headers: { expect: '100-continue' } }, callback).end(),
  ];
  for (const form of forms) {
    expect(JSON.parse(await withDeadline(LONG, () => textOf(form())))[TIMEX]).toMatch(/^ms=\d{7};depth=1$/);
  }
  expect(callback).toHaveBeenCalledTimes(forms.length);
});

test("a request in an agent's queue fails at the expiry, once", async () => {
  patch();
  const held = deferred();
  const url = await listen((req, res) => held.resolve(res));
  const agent = new http.Agent({ maxSockets: 1 });
  const first = ask(url, { agent });
  const res = await held.promise;
  const errors = [];
  const queued = withDeadline(0.2, () => http.get(url, { agent })).on('error', (error) => errors.push(error));
  await once(queued, 'error');
  res.end();
  await Promise.all([first, new Promise((resolve) => queued.on('close', resolve))]);
  expect(errors).toEqual([expect.any(TimeoutError)]);
});

test('node:https is refused, aborted in a silent handshake, and given the header', async () => {
  const silent = net.createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
  await once(silent, 'listening');
  onTestFinished(() => silent.close());
  const url = `https://127.0.0.1:${silent.address().port}`;
  patch({ propagate: [url] });
  await expect(withDeadline(0, () => answerTo(https.get(url)))).rejects.toThrow(TimeoutError);
  await withDeadline(LONG, async (deadline) => {
    const request = https.request(url).end();
    expect(request.getHeader(TIMEX)).toMatch(/^ms=/);
    await once(silent, 'connection');
    deadline.reset(0);
    await expect(answerTo(request)).rejects.toThrow(TimeoutError);
  });
});

test('patching twice is harmless, and the undos work in any order', async () => {
  const url = await echo();
  const functions = () => [fetch, http.request, http.get, https.request, https.get];
  const originals = functions();
  const [undoFirst, undoSecond] = [patchHttp(), patchHttp({ propagate: [url] })];
  undoFirst();
  undoFirst();
  expect(JSON.parse(await withDeadline(LONG, () => clients.fetch(url)))[TIMEX]).toMatch(/^ms=\d+;depth=1$/);
  undoSecond();
  expect(functions()).toEqual(originals);
});

test('an undo leaves a later wrapper in place, and stops enforcing', async () => {
  const original = fetch;
  onTestFinished(() => void (globalThis.fetch = original));
  const undo = patchHttp();
  const patched = fetch;
  const later = (globalThis.fetch = (...args) => patched(...args));
  undo();
  const url = await echo();
  expect([fetch, (await withDeadline(0, () => fetch(url))).status]).toEqual([later, 200]);
});

test.each(
  [true, 'http://a.test', ['a.test'], ['a.test:80'], ['http://a.test/path'], ['http://*.test']].map((v) => [v]),
)('propagate: %j is refused', (propagate) => expect(() => patchHttp({ propagate })).toThrow(/propagate must be/));

test.each([
  ['express', 'fastify', 'fetch'],
  ['fastify', 'node:http', 'http.request'],
])('a deadline shrinks from %s to %s and on, through %s', (first, second, client) =>
  withVirtualClock(async (clock) => {
    const relay =
      (next) =>
      async ({ request }) => {
        const allowed = Deadline.current.allowed;
        clock.advance(1);
        return [request.headers[TIMEX], allowed, ...JSON.parse(await withDeadline(LONG, () => clients[client](next)))];
      };
    const last = await listen((req, res) => res.end(JSON.stringify([req.headers[TIMEX]])));
    const middle = await servers[second]({}, relay(last));
    const front = await servers[first]({}, relay(middle));
    patch({ propagate: [middle, last] });
    const { text } = await ask(front, { headers: { [TIMEX]: 'ms=10000;origin=edge' } });
    expect(JSON.parse(text)).toEqual([
      'ms=10000;origin=edge',
      10,
      'ms=9000;origin=edge;depth=1',
      9,
      'ms=8000;origin=edge;depth=2',
    ]);
  }),
);

test('a service that calls itself stops at maxDepth', async () => {
  const url = await servers.express({ maxDepth: 3, serviceTimeout: false }, async () => {
    const response = await fetch(url);
    return response.ok ? (await response.json()) + 1 : 1;
  });
  patch({ propagate: [url] });
  expect(await (await fetch(url)).json()).toBe(3);
});
