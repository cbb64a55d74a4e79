import { once } from 'node:events';
import http from 'node:http';
import { json } from 'node:stream/consumers';
import express from 'express';
import Fastify from 'fastify';
import Fastify4 from 'fastify4';
import plugin from 'hardstop/fastify';
import { requestTimeout, routeTimeout } from 'hardstop/http';
import { collectEvents } from 'hardstop/testing';
import Koa from 'koa';
import { onTestFinished } from 'vitest';

/** A limit that no test reaches. */
export const LONG = 3600;

export function deferred() {
  let resolve;
  const promise = new Promise((settle) => (resolve = settle));
  return { promise, resolve };
}

export const never = () => new Promise(() => {});

export const aborted = (signal) => (signal.aborted ? Promise.resolve() : once(signal, 'abort'));

export function recordEvents() {
  const events = collectEvents();
  onTestFinished(() => events.stop());
  return events;
}

/** Serves on a loopback port until the test ends, and gives the origin. */
export async function listen(handler, create = http.createServer) {
  const server = create(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

export async function listenFastify(app) {
  onTestFinished(() => app.close());
  return app.listen({ port: 0, host: '127.0.0.1' });
}

function serveFastify(create) {
  return async (options, handler, routeLimit, open) => {
    let listener;
    // Fastify's own server, unless the test brings another.
    const serverFactory = open && ((given) => http.createServer((listener = given)));
    const app = create({ forceCloseConnections: true, serverFactory });
    await app.register(plugin, options);
    app.all('/*', { config: { timeout: routeLimit } }, async (request, reply) =>
      JSON.stringify(await handler({ request, res: reply.raw, body: request.body })),
    );
    if (!open) return listenFastify(app);
    await app.ready();
    return open(listener);
  };
}

/**
 * Each serves `handler({ request, res, body })` under `options`, and sends what it returns as JSON. It gives what
 * `open(requestListener)` does: by default, the origin of a loopback port.
 */
export const servers = {
  'node:http'(options, handler, routeLimit, open = listen) {
    const limit = requestTimeout(options);
    const route = routeLimit === undefined ? (req, res, next) => next() : routeTimeout(routeLimit);
    const handle = async (request, res, body) => res.end(JSON.stringify(await handler({ request, res, body })));
    return open((req, res) => {
      const run = (body) => route(req, res, () => handle(req, res, body));
      limit(req, res, () => {
        if (req.method !== 'POST') return run();
        let text = '';
        req.on('data', (chunk) => (text += chunk)).on('end', () => run(JSON.parse(text)));
      });
    });
  },
  express(options, handler, routeLimit, open = listen) {
    const app = express().set('env', 'test').use(requestTimeout(options), express.json());
    if (routeLimit !== undefined) app.use(routeTimeout(routeLimit));
    app.use(async (request, res) => res.json(await handler({ request, res, body: request.body })));
    return open(app);
  },
  koa(options, handler, routeLimit, open = listen) {
    const app = Object.assign(new Koa(), { silent: true });
    const use = (middleware) => app.use((ctx, next) => middleware(ctx.req, ctx.res, next));
    use(requestTimeout(options));
    if (routeLimit !== undefined) use(routeTimeout(routeLimit));
    app.use(async (ctx) => {
      const body = ctx.method === 'POST' ? await json(ctx.req) : undefined;
      ctx.status = 200;
      ctx.body = JSON.stringify(await handler({ request: ctx.req, res: ctx.res, body }));
    });
    return open(app.callback());
  },
  fastify: serveFastify(Fastify),
  'fastify 4': serveFastify(Fastify4),
};

/** Gives the whole response to a `ClientRequest`, or rejects with the first error. */
export function answerTo(request) {
  return new Promise((resolve, reject) => {
    request.on('error', reject).on('response', (response) => {
      let text = '';
      const { statusCode: status, statusMessage, headers } = response;
      response.on('error', reject).on('data', (chunk) => (text += chunk));
      response.on('end', () => resolve({ status, statusMessage, headers, text, reused: request.reusedSocket }));
    });
  });
}

export const ask = (url, { body, ...options } = {}) => answerTo(http.request(url, options).end(body));

export const askJson = async (url, options) => JSON.parse((await ask(url, options)).text);
