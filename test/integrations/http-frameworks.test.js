import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { createRequire } from 'node:module';
import { PassThrough, pipeline as pipelineThen } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import express from 'express';
import Fastify from 'fastify';
import { Deadline } from 'hardstop';
import * as fastifyEntry from 'hardstop/fastify';
import * as httpEntry from 'hardstop/http';
import { withVirtualClock } from 'hardstop/testing';
import Koa from 'koa';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { aborted, ask, askJson, deferred, listen, listenFastify, LONG, never, servers } from '../support/http.js';
import { http2Over, TCP } from '../support/transports.js';

const { requestInfo, requestTimeout, routeTimeout } = httpEntry;
const plugin = fastifyEntry.requestTimeout;
const tell = (req, res) => res.json({ ...requestInfo(req), remaining: Deadline.current.remaining });

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

test('the entry points export these names', () => {
  expect(Object.keys(httpEntry).sort()).toEqual(['patchHttp', 'requestInfo', 'requestTimeout', 'routeTimeout']);
  expect(Object.keys(fastifyEntry).sort()).toEqual(['default', 'requestInfo', 'requestTimeout']);
  expect(fastifyEntry.default).toBe(plugin);
  expect(createRequire(import.meta.url)('hardstop/fastify').requestTimeout).toBe(plugin);
});

describe('options', () => {
  test.each([
    [{ serviceTimeout: '5' }, TypeError, /serviceTimeout must be .* got '5'/],
    [{ serviceTimeout: -1 }, RangeError, /serviceTimeout/],
    [{ waitTimeout: NaN }, RangeError, /waitTimeout/],
    [{ maxDepth: 0 }, RangeError, /maxDepth/],
    [{ termOnTimeout: true }, TypeError, /termOnTimeout/],
    [{ onTimeout: 503 }, TypeError, /onTimeout/],
    [{ timeout: 5 }, TypeError, /unknown option 'timeout'/],
    [5, TypeError, /options must be an object/],
  ])('%j is refused', (options, type, message) => {
    expect(() => requestTimeout(options)).toThrow(type);
    expect(() => requestTimeout(options)).toThrow(message);
  });

  test('other bad arguments are refused', () => {
    expect(() => routeTimeout()).toThrow(/seconds must be/);
    expect(() => requestInfo(null)).toThrow(/request must be/);
    expect(requestInfo({ headers: {} })).toBeUndefined();
    expect(() => requestTimeout()({}, {})).toThrow(/next must be a function/);
    expect(() => requestTimeout({ serviceTimeout: () => '5' })({}, {}, () => {})).toThrow(/result of serviceTimeout/);
  });

  test.each([
    [{ SERVICE_TIMEOUT: '12.5' }, {}, 0, 12.5],
    [{ SERVICE_TIMEOUT: '0' }, {}, 0, undefined],
    [{ SERVICE_TIMEOUT: 'FaLsE' }, {}, 0, undefined],
    [{ SERVICE_TIMEOUT: '' }, {}, 0, 15],
    [{ SERVICE_TIMEOUT: '99' }, { serviceTimeout: 20 }, 0, 20],
    [{ SERVICE_TIMEOUT: '99' }, { serviceTimeout: 0 }, 0, undefined],
    [{ WAIT_TIMEOUT: 'false' }, {}, 1000, 15],
    [{ WAIT_TIMEOUT: '0.5' }, { waitOvertime: false }, 1, 'refused'],
    [{ WAIT_OVERTIME: '0' }, {}, 40, 'refused'],
    [{ WAIT_OVERTIME: '2000' }, {}, 1000, 15],
    [{ SERVICE_PAST_WAIT: 'TRUE' }, {}, 80, 15],
  ])('with the variables %j and %j, a POST %d s old gets %s', async (variables, options, age, expected) => {
    for (const [name, value] of Object.entries(variables)) vi.stubEnv(`HARDSTOP_${name}`, value);
    const url = await servers.express(options, ({ request }) => requestInfo(request));
    const headers = { 'x-request-start': Date.now() - age * 1000 };
    const { status, text } = await ask(url, { method: 'POST', body: 'a', headers });
    expect(status === 503 ? 'refused' : JSON.parse(text).timeout).toBe(expected);
  });

  test.each(['SERVICE_TIMEOUT', 'WAIT_TIMEOUT', 'WAIT_OVERTIME', 'SERVICE_PAST_WAIT'])(
    'junk in %s is named',
    (name) => {
      for (const junk of ['5s', '-1', '0x10']) {
        vi.stubEnv(`HARDSTOP_${name}`, junk);
        expect(() => requestTimeout()).toThrow(new RegExp(`HARDSTOP_${name} must be .*'${junk}'`));
      }
    },
  );
});

describe('middleware', () => {
  test('the last routeTimeout wins, counted from the start of the request', () =>
    withVirtualClock(async (clock) => {
      const dawdle = (req, res, next) => (clock.advance(3), next());
      const url = await listen(express().use(requestTimeout(), routeTimeout(5), dawdle, routeTimeout(60), tell));
      expect(await askJson(url)).toMatchObject({ timeout: 60, remaining: 57, service: 3 });
    }));

  test('routeTimeout does not revive a request that has timed out', () =>
    withVirtualClock(async (clock) => {
      const handler = vi.fn();
      const dawdle = (req, res, next) => (clock.advance(20), next());
      const url = await listen(express().use(requestTimeout(), dawdle, routeTimeout(60), handler));
      expect([(await ask(url)).status, handler.mock.calls]).toEqual([503, []]);
    }));

  test('routeTimeout works alone, and a second requestTimeout only shortens', async () => {
    const limitOf = async (...chain) => (await askJson(await listen(express().use(...chain, tell)))).timeout;
    expect(await limitOf(routeTimeout(70))).toBe(70);
    expect(await limitOf(requestTimeout(), requestTimeout({ serviceTimeout: 99 }))).toBe(15);
    expect(await limitOf(requestTimeout({ serviceTimeout: false }), requestTimeout())).toBe(15);
  });

  test('the 503 gets past later middleware that holds the response back', async () => {
    const holdBack = (req, res, next) => ((res.end = () => res), next());
    const url = await listen(express().use(requestTimeout({ serviceTimeout: 0.2 }), holdBack, tell));
    expect(await ask(url)).toMatchObject({ status: 503, text: expect.stringMatching(/ran out of time/) });
  });

  test("the handler's failure does not cut off a response that onTimeout is still writing", async () => {
    const onTimeout = (req, res) => (res.write('be'), setTimeout(() => res.end('gun'), 20));
    const url = await servers.express({ onTimeout }, async () => {
      Deadline.current.reset(0.01);
      await aborted(Deadline.current.signal);
      await new Promise(setImmediate);
      throw new Error('late');
    });
    expect(await ask(url)).toMatchObject({ status: 503, text: 'begun' });
  });

  test("a plain handler's other failure after the expiry is a warning", async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const url = await servers['node:http']({}, () => (Deadline.current.reset(0), JSON.parse('{')));
    expect((await ask(url)).status).toBe(503);
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/SyntaxError/), { code: 'HARDSTOP_LATE_ERROR' }]]);
  });

  test('a failure in time is still an error of its own', async () => {
    expect((await ask(await servers.express({}, () => JSON.parse('{')))).status).toBe(500);
  });
});

describe("the middleware's result", () => {
  test("is a promise of the handler's value where `next` gives one, and nothing otherwise", async () => {
    const [limit, results] = [requestTimeout(), []];
    const url = await listen((req, res) => {
      results.push(limit(req, res, () => (res.end(), req.url === '/async' ? Promise.resolve('value') : 'value')));
    });
    await ask(`${url}/async`);
    await ask(`${url}/sync`);
    await ask(`${url}/async`, { headers: { 'grpc-timeout': '0m' } });
    expect(results).toEqual([expect.any(Promise), undefined, undefined]);
    expect(await results[0]).toBe('value');
  });

  test("makes Koa wait for the handler, and gives it a failure in time, but not an expiry's", async () => {
    const [limit, errors, unwound] = [requestTimeout(), [], deferred()];
    const app = new Koa().on('error', (error) => errors.push(error.message));
    app.use((ctx, next) => next().finally(() => ctx.path === '/late' && unwound.resolve()));
    app.use((ctx, next) => limit(ctx.req, ctx.res, next));
    app.use(async (ctx) => {
      await new Promise(setImmediate);
      if (ctx.path === '/teapot') ctx.throw(418, 'no coffee');
      if (ctx.path === '/late') Deadline.current.reset(0);
      Deadline.current.check();
      ctx.body = 'ok';
    });
    const url = await listen(app.callback());
    expect((await ask(`${url}/late`)).status).toBe(503);
    await unwound.promise;
    expect([(await ask(url)).text, (await ask(`${url}/teapot`)).status]).toEqual(['ok', 418]);
    expect(errors).toEqual(['no coffee']);
  });
});

describe('the Fastify plugin', () => {
  test('says which version it needs', async () => {
    const app = Object.create(Fastify(), { version: { value: '3.29.5' } });
    await expect(plugin(app, {})).rejects.toThrow(/needs Fastify 4 or later, but this is 3\.29\.5; upgrade/);
  });

  test('refuses bad options and a bad config.timeout', async () => {
    await expect(Fastify().register(plugin, { serviceTimeout: '5' }).ready()).rejects.toThrow(/serviceTimeout/);
    const app = await Fastify().register(plugin);
    expect(() => app.get('/a', { config: { timeout: '5' } }, never)).toThrow(/config.timeout of \/a must be/);
  });

  test('covers child plugins, 404s and inject(), and both requestInfo functions agree', async () => {
    const app = Fastify().register(plugin, { serviceTimeout: LONG });
    app.register(async (child) => {
      await child.register(plugin, { serviceTimeout: 100 });
      const limits = async (request) => [fastifyEntry.requestInfo(request).timeout, requestInfo(request.raw).timeout];
      child.get('/child', limits).get('/route', { config: { timeout: 200 } }, limits);
      child.get('/hang', { config: { timeout: 0.02 } }, never);
    });
    expect((await app.inject('/child')).json()).toEqual([100, 100]);
    expect((await app.inject('/route')).json()).toEqual([200, 200]);
    expect((await app.inject('/hang')).statusCode).toBe(503);
    expect((await app.inject('/missing')).statusCode).toBe(404);
  });

  test("the 503 has the reply's headers, and no handler runs after a slow hook", async () => {
    const app = await Fastify({ forceCloseConnections: true }).register(plugin);
    app.addHook('onRequest', async (request, reply) => {
      reply.header('access-control-allow-origin', '*').header('content-encoding', 'gzip');
      Deadline.current.reset(0.01);
      await once(reply.raw, 'finish');
    });
    const handler = vi.fn();
    const response = await fetch(await listenFastify(app.get('/', handler)));
    expect(await response.text()).toMatch(/ran out of time/);
    expect([response.headers.get('access-control-allow-origin'), handler.mock.calls]).toEqual(['*', []]);
  });

  test('a hijacked upgrade leaves the limit behind', async () => {
    const app = await Fastify().register(plugin);
    app.get('/', (request, reply) => {
      reply.hijack();
      request.raw.socket.end(`HTTP/1.1 200 OK\r\n\r\n${Deadline.current.remaining}`);
    });
    app.server.on('upgrade', (req) => app.routing(req, new http.ServerResponse(req)));
    const headers = { connection: 'upgrade', upgrade: 'websocket' };
    expect((await ask(await listenFastify(app), { headers })).text).toBe('Infinity');
  });

  test('works over HTTP/2, with no warning', async () => {
    const warn = vi.spyOn(process, 'emitWarning');
    const app = await Fastify({ http2: true }).register(plugin);
    app.get('/ok', async () => 'ok').get('/hang', { config: { timeout: 0.02 } }, never);
    app.get('/late', async () => (Deadline.current.reset(0), 'late'));
    const session = http2.connect(await listenFastify(app));
    onTestFinished(() => session.destroy());
    const statusOf = async (path) =>
      (await once(session.request({ ':path': path }).resume(), 'response'))[0][':status'];
    expect([await statusOf('/hang'), await statusOf('/late'), await statusOf('/ok')]).toEqual([503, 503, 200]);
    expect(warn).not.toHaveBeenCalled();
  });
});

describe('a stream that is sent after the 503 is destroyed', () => {
  const late = async (url, proceed, stream) => {
    expect((await ask(url)).status).toBe(503);
    proceed.resolve();
    await new Promise((resolve) => stream.on('close', resolve));
  };

  test('in a pipeline', async () => {
    const [proceed, ended, stream] = [deferred(), deferred(), new PassThrough()];
    const handler = ({ res }) => proceed.promise.then(() => pipeline(stream, res)).catch(ended.resolve);
    await late(await servers.express({ serviceTimeout: 0.5 }, handler), proceed, stream);
    expect(await ended.promise).toBeInstanceOf(Error);
  });

  test.each([0, 1])(
    'in a pipeline with a callback and %i transforms, on a response that reads as closed',
    async (count) => {
      const entered = deferred();
      const handler = ({ res }) => {
        res.on('close', () => entered.resolve(res));
        return (Deadline.current.reset(0), never());
      };
      expect((await ask(await servers['node:http']({}, handler))).status).toBe(503);
      const res = await entered.promise;
      const streams = Array.from({ length: count + 1 }, () => new PassThrough());
      expect(await new Promise((resolve) => pipelineThen(...streams, res, resolve))).toBeInstanceOf(Error);
      expect([res.closed, res.destroyed, streams.every(({ destroyed }) => destroyed)]).toEqual([true, true, true]);
    },
  );

  test('in a pipeline over HTTP/2', async () => {
    const [closed, stream] = [deferred(), new PassThrough()];
    const handler = ({ res }) => {
      res.on('close', () => closed.resolve(res));
      return (Deadline.current.reset(0), never());
    };
    const session = await servers['node:http']({}, handler, undefined, http2Over(TCP));
    session.request().resume();
    await expect(pipeline(stream, await closed.promise)).rejects.toThrow();
    expect(stream.destroyed).toBe(true);
  });

  test("as Fastify's payload", async () => {
    const [proceed, stream] = [deferred(), new PassThrough()];
    const app = Fastify({ forceCloseConnections: true });
    await app.register(plugin, { serviceTimeout: 0.5 });
    app.get('/', () => proceed.promise.then(() => stream));
    await late(await listenFastify(app), proceed, stream);
  });
});
