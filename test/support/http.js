import { once } from 'node:events';
import http from 'node:http';
import express from 'express';
import Fastify from 'fastify';
import plugin from 'hardstop/fastify';
import { requestTimeout, routeTimeout } from 'hardstop/http';
import { collectEvents } from 'hardstop/testing';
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

/** Each serves `handler({ request, res, body })` under `options`, and sends what it returns as JSON. */
export const servers = {
  'node:http'(options, handler, routeLimit) {
    const limit = requestTimeout(options);
    const route = routeLimit === undefined ? (req, res, next) => next() : routeTimeout(routeLimit);
    const handle = async (request, res, body) => res.end(JSON.stringify(await handler({ request, res, body })));
    return listen((req, res) => {
      const run = (body) => route(req, res, () => handle(req, res, body));
      limit(req, res, () => {
        if (req.method !== 'POST') return run();
        let text = '';
        req.on('data', (chunk) => (text += chunk)).on('end', () => run(JSON.parse(text)));
      });
    });
  },
  express(options, handler, routeLimit) {
    const app = express().set('env', 'test').use(requestTimeout(options), express.json());
    if (routeLimit !== undefined) app.use(routeTimeout(routeLimit));
    app.use(async (request, res) => res.json(await handler({ request, res, body: request.body })));
    return listen(app);
  },
  async fastify(options, handler, routeLimit) {
    const app = Fastify({ forceCloseConnections: true });
    await app.register(plugin, options);
    app.all('/*', { config: { timeout: routeLimit } }, async (request, reply) =>
      JSON.stringify(await handler({ request, res: reply.raw, body: request.body })),
    );
    return listenFastify(app);
  },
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
