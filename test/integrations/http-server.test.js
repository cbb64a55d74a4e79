import { once } from 'node:events';
import http from 'node:http';
import {
  checkpoint,
  clearDeadlines,
  Deadline,
  startDeadline,
  subscribe,
  timeout,
  TimeoutError,
  withDeadline,
} from 'hardstop';
import { requestInfo } from 'hardstop/http';
import { disableDeadlines, enableDeadlines, withVirtualClock } from 'hardstop/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { aborted, answerTo, ask, askJson, deferred, LONG, never, recordEvents, servers } from '../support/http.js';

const JSON_POST = { method: 'POST', headers: { 'content-type': 'application/json' } };
const describeRequest = ({ request }) => ({ ...requestInfo(request), remaining: Deadline.current.remaining });
const statesOf = (events) => [...new Set(events.filter(({ type }) => type === 'request').map(({ state }) => state))];

/** Ends the limit now, so that no test depends on a handler starting within a short one. */
const runOut = () => Deadline.current.reset(0);

async function expectToStop(turns) {
  await vi.waitFor(
    async () => {
      const before = Atomics.load(turns, 0);
      await new Promise((resolve) => setTimeout(resolve, 200));
      expect(Atomics.load(turns, 0)).toBe(before);
    },
    { timeout: 30_000 },
  );
}

describe.each(Object.entries(servers))('%s', (name, serve) => {
  test('a request in time is answered, under the default limit', async () => {
    const events = recordEvents();
    const response = await fetch(await serve(undefined, describeRequest));
    const info = await response.json();
    expect(info).toMatchObject({ timeout: 15, state: 'active', id: expect.stringMatching(/^[\da-f-]{36}$/) });
    expect(info.remaining).toBeLessThan(15);
    expect(response.headers.has('x-timex-remaining-ms')).toBe(false);
    expect(statesOf(events)).toEqual(['ready', 'active', 'completed']);
    expect(events.at(-1)).toMatchObject({ id: info.id, timeoutMs: 15_000, serviceMs: expect.any(Number) });
  });

  test('a handler that hangs gets 503, never early, and its signal aborts', async () => {
    const events = recordEvents();
    let signal;
    const url = await serve({ serviceTimeout: 0.3 }, () => ((signal = Deadline.current.signal), never()));
    expect((await fetch(url)).status).toBe(503);
    await aborted(signal);
    expect(signal.reason).toBeInstanceOf(TimeoutError);
    expect(statesOf(events)).toEqual(['ready', 'active', 'timed_out']);
    expect(events.at(-1).serviceMs).toBeGreaterThanOrEqual(300);
  });

  test.each(['stays', 'leaves'])('a spinning block is terminated at the limit, where the client %s', async (client) => {
    const turns = new Int32Array(new SharedArrayBuffer(4));
    const failure = deferred();
    const closed = deferred();
    let deadline;
    const url = await serve({ serviceTimeout: LONG }, ({ res }) => {
      deadline = Deadline.current;
      res.on('close', closed.resolve);
      const spinning = timeout(2 * LONG, () => {
        for (;;) Atomics.add(turns, 0, 1);
      });
      spinning.catch(failure.resolve);
      return spinning;
    });
    const request = http.get(url);
    const answer = answerTo(request).catch((error) => error);
    await vi.waitFor(() => expect(Atomics.load(turns, 0)).not.toBe(0), { timeout: 60_000 });
    if (client === 'leaves') {
      request.destroy();
      await closed.promise;
    }
    expect(deadline.remaining).toBeLessThan(LONG);
    deadline.reset(0.01);
    expect(await answer).toMatchObject(client === 'stays' ? { status: 503 } : { code: 'ECONNRESET' });
    expect(await failure.promise).toBeInstanceOf(TimeoutError);
    await expectToStop(turns);
  });

  test.each([
    ['a checkpoint throws', () => (runOut(), checkpoint())],
    ['the handler returns', () => (runOut(), 'late')],
  ])('the answer is 503 where %s before the alarm can ring', async (_, handler) => {
    expect(await ask(await serve({}, handler))).toMatchObject({ status: 503, statusMessage: 'Service Unavailable' });
  });

  test('late writes are dropped, their callbacks run, and the status stays 503', async () => {
    const [answered, done] = [deferred(), deferred()];
    const url = await serve({}, async ({ request, res }) => {
      runOut();
      await answered.promise;
      res.statusCode = 200;
      res.setHeader('a', '1').appendHeader('a', '2').removeHeader('a');
      res.writeHead(200).flushHeaders();
      const error = await new Promise((resolve) => res.write('late', resolve));
      await new Promise((resolve) => res.end('late', resolve));
      done.resolve({ error, status: res.statusCode, state: requestInfo(request).state });
      return 'late';
    });
    expect((await ask(url)).status).toBe(503);
    answered.resolve();
    expect(await done.promise).toEqual({ error: expect.any(TimeoutError), status: 503, state: 'timed_out' });
  });

  test('the 503 keeps headers such as CORS, and none that describe the lost body', async () => {
    const url = await serve({}, ({ res }) => {
      res.setHeader('access-control-allow-origin', '*').setHeader('content-encoding', 'gzip');
      res.setHeader('content-length', 1).setHeader('cache-control', 'max-age=999');
      return (runOut(), never());
    });
    const response = await fetch(url);
    expect(await response.text()).toMatch(/ran out of time/);
    expect(Object.fromEntries(response.headers)).toMatchObject({
      'access-control-allow-origin': '*',
      'cache-control': 'no-store',
    });
  });

  test('a response that has begun is cut off, not passed off as whole', async () => {
    let deadline;
    const response = await fetch(
      await serve({}, ({ res }) => ((deadline = Deadline.current), res.write('a'), never())),
    );
    deadline.reset(0);
    await expect(response.text()).rejects.toThrow(/terminated/);
  });

  test('the deadline survives a body that arrives later', async () => {
    const entered = deferred();
    const serviceTimeout = () => (entered.resolve(), LONG);
    const url = await serve({ serviceTimeout }, ({ body }) => ({ body, allowed: Deadline.current?.allowed }));
    const request = http.request(url, JSON_POST);
    request.write('{"a"');
    await entered.promise;
    expect(JSON.parse((await answerTo(request.end(':1}'))).text)).toEqual({ body: { a: 1 }, allowed: LONG });
  });

  test('a body that never arrives gets 503', async () => {
    const request = http.request(await serve({ serviceTimeout: 0.05 }, () => 'reached'), JSON_POST);
    request.write('{');
    expect((await answerTo(request)).status).toBe(503);
  });

  test('a keep-alive connection carries no deadline from one request to the next', async () => {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    onTestFinished(() => agent.destroy());
    const serviceTimeout = ({ url }) => (url === '/off' ? false : Number(url.slice(1)));
    const url = await withDeadline(0, () =>
      serve({ serviceTimeout }, () => {
        const { allowed } = Deadline.current;
        startDeadline(0);
        return String(allowed);
      }),
    );
    const seen = [];
    for (const [index, path] of ['100', '200', '0', 'off', '300', 'off'].entries()) {
      const options = index % 2 ? { ...JSON_POST, body: '{}' } : {};
      const { status, text, reused } = await ask(`${url}/${path}`, { agent, ...options });
      seen.push([status === 200 ? JSON.parse(text) : status, reused]);
    }
    expect(seen).toEqual([['100', false], ...['200', 503, 'Infinity', '300', 'Infinity'].map((each) => [each, true])]);
  });

  test("a timed-out handler's failure does not harm the client's next request", async () => {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    onTestFinished(() => agent.destroy());
    const nextArrived = deferred();
    const url = await serve({}, async ({ request }) => {
      if (request.url === '/late') return (runOut(), await nextArrived.promise, checkpoint());
      nextArrived.resolve();
      await new Promise((resolve) => setTimeout(resolve, 20));
      return 'fine';
    });
    expect((await ask(`${url}/late`, { agent })).status).toBe(503);
    expect(await askJson(`${url}/next`, { agent })).toBe('fine');
  });

  test('a route replaces the service limit, but cannot outlast an incoming deadline', async () => {
    const [longer, shorter, off] = await Promise.all(
      [LONG, 50, false].map((limit) => serve({ serviceTimeout: 100 }, describeRequest, limit)),
    );
    const long = await askJson(longer);
    expect([long.timeout, long.remaining > 100]).toEqual([LONG, true]);
    const short = await askJson(shorter);
    expect([short.timeout, short.remaining <= 50]).toEqual([50, true]);
    expect((await askJson(off)).timeout).toBeUndefined();
    for (const url of [longer, off]) {
      expect((await askJson(url, { headers: { 'grpc-timeout': '200S' } })).remaining).toBeCloseTo(200, -2);
    }
    expect((await ask(await serve({ serviceTimeout: LONG }, never, 0.02))).status).toBe(503);
    expect((await ask(await serve({}, () => 'reached', 0))).status).toBe(503);
  });

  test('a stale request never reaches the handler', async () => {
    const events = recordEvents();
    const handler = vi.fn();
    const { status } = await ask(await serve({}, handler), { headers: { 'x-request-start': Date.now() - 31_000 } });
    expect([status, handler.mock.calls, statesOf(events)]).toEqual([503, [], ['expired']]);
  });

  test('a cleared deadline sends no 503, and the response lifts the limit', async () => {
    await withVirtualClock(async (clock) => {
      const cleared = await serve({}, () => (clearDeadlines(), clock.advance(100), 'saved'));
      expect(await askJson(cleared)).toBe('saved');
      let deadline;
      await ask(await serve({}, () => ((deadline = Deadline.current), 'done')));
      expect(deadline.remaining).toBe(Infinity);
    });
  });

  test('exposeRemaining reports the time left', async () => {
    await withVirtualClock(async (clock) => {
      const url = await serve({ exposeRemaining: true }, ({ request }) => (clock.advance(+request.url.slice(1)), 'ok'));
      expect((await ask(`${url}/4`)).headers['x-timex-remaining-ms']).toBe('11000');
      expect((await ask(`${url}/40`)).headers['x-timex-remaining-ms']).toBe('0');
    });
  });

  const send = (res, status, text) =>
    name.startsWith('fastify') ? res.code(status).send(text) : res.writeHead(status).end(text);

  test.each([
    ['at once', (answer) => answer()],
    ['later', (answer) => void setTimeout(answer, 10)],
  ])('onTimeout writes the response %s, free of the deadline, while the handler fails', async (_, when) => {
    const onTimeout = (request, res, info) => when(() => (checkpoint(), send(res, 504, info.state)));
    const url = await serve({ onTimeout }, () => (runOut(), checkpoint()));
    expect(await ask(url)).toMatchObject({ status: 504, text: 'timed_out' });
    expect(await ask(url, { headers: { 'grpc-timeout': '0m' } })).toMatchObject({ status: 504, text: 'expired' });
  });

  test.each([
    ['throws', () => JSON.parse('{'), 1],
    ['rejects', async () => JSON.parse('{'), 1],
    ['writes nothing', () => {}, 0],
  ])('the plain 503 goes out where onTimeout %s', async (_, onTimeout, warnings) => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    expect((await ask(await serve({ onTimeout }, () => (runOut(), 'late')))).status).toBe(503);
    expect(warn).toHaveBeenCalledTimes(warnings);
  });

  test('nothing expires while deadlines are disabled', async () => {
    disableDeadlines();
    onTestFinished(enableDeadlines);
    expect(await askJson(await serve({}, () => 'ok'), { headers: { 'grpc-timeout': '0m' } })).toBe('ok');
  });

  test('a client that leaves ends the request, and our listener goes', async () => {
    const entered = deferred();
    const events = recordEvents();
    const request = http.get(await serve({}, ({ res }) => (entered.resolve(res), never()))).on('error', () => {});
    const res = await entered.promise;
    const listeners = res.listenerCount('close');
    request.destroy();
    await once(res, 'close');
    expect(statesOf(events)).toEqual(['ready', 'active', 'completed']);
    expect(res.listenerCount('close')).toBeLessThan(listeners);
  });
});

test('an active request is an event each second', async () => {
  const beat = deferred();
  onTestFinished(subscribe((event) => event.state === 'active' && event.serviceMs >= 2000 && beat.resolve(event.id)));
  const url = await servers.express({ serviceTimeout: LONG }, () => beat.promise);
  expect(await askJson(url, { headers: { 'x-request-id': 'abc' } })).toBe('abc');
});
