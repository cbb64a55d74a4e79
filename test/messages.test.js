// The first mistakes that newcomers make, and the way out that each is given.
import { once } from 'node:events';
import { Stream } from 'node:stream';
import { inherits } from 'node:util';
import { serve } from '@hono/node-server';
import { justTimeout, timeout } from 'hardstop';
import { Hono } from 'hono';
import Koa from 'koa';
import { expect, onTestFinished, test } from 'vitest';
import { LONG } from './support/blocks.js';

test('a promise in place of a block points to the cooperative strategy', async () => {
  for (const call of [timeout(LONG, Promise.resolve()), justTimeout(LONG, { do: Promise.resolve() })])
    await expect(call).rejects.toThrow(/must be a function, and not a promise.*'cooperative'/);
});

test.each([function* () {}, async function* () {}])('a generator function points to timeoutEach', (block) =>
  expect(timeout(LONG, block)).rejects.toThrow(/use timeoutEach/),
);

const messageOf = (block) => timeout(LONG, block).catch((error) => error.message);
const servers = {
  Koa: () => new Koa().use(async (ctx) => (ctx.body = await messageOf(() => ctx.query.text))).listen(0, '127.0.0.1'),
  Hono() {
    const app = new Hono().get('/', async (c) => c.text(await messageOf(() => c.req.query('text'))));
    return serve({ fetch: app.fetch, port: 0, hostname: '127.0.0.1', overrideGlobalObjects: false });
  },
};

test.each(Object.keys(servers))("a block that touches %s's request is told to read the value first", async (name) => {
  const server = servers[name]();
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const response = await fetch(`http://127.0.0.1:${server.address().port}/?text=a`);
  expect(await response.text()).toMatch(/HTTP request. Read the value first, outside the block/);
});

test('an old-style subclass of a stream is no handle', async () => {
  function Inherited() {}
  inherits(Inherited, Stream);
  function Bare() {}
  Bare.prototype = Object.create(Stream.prototype);
  const make = (isBare) => (isBare ? new Bare() : new Inherited());
  for (let call = 0; call < 3; call++) expect(await timeout(LONG, () => make(false) instanceof Stream)).toBe(true);
});
