// What only a whole process can show: its exit, its signals and its memory. Also the docs and the example.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ask, deferred, listen } from '../support/http.js';
import { resultOf, root, run, runScript } from '../support/scripts.js';

/** Runs a program that prints its port, and stops it after `use`. */
async function withProgram(source, env, use) {
  const started = deferred();
  const onOutput = ({ stdout }, child) => stdout.includes('\n') && started.resolve({ port: parseInt(stdout), child });
  const ended = runScript(source, { env: { PORT: '0', ...env }, onOutput });
  const { port, child, stderr } = await Promise.race([started.promise, ended]);
  if (!child) throw new Error(`the program did not start\n${stderr}`);
  try {
    await use(`http://127.0.0.1:${port}`, ended);
  } finally {
    child.kill('SIGKILL');
    await ended;
  }
}

describe('docs/http.md', () => {
  const page = readFileSync(join(root, 'docs/http.md'), 'utf8');
  const blocks = [...page.matchAll(/^```js\n(.*?)^```/gms)].map(([, source]) => source);

  test('has no example besides those run here', () => expect(blocks).toHaveLength(3));

  test.each([
    ['Express', blocks[0]],
    ['Express 4', blocks[0].replace("from 'express'", "from 'express4'")],
    ['Fastify', blocks[1]],
    ['Fastify 4', blocks[1].replace("from 'fastify'", "from 'fastify4'")],
  ])('the %s server stops a runaway match', (_, source) =>
    withProgram(source, {}, async (url) => {
      // Twice, since the first 503 goes out before the handler's failure could end the process.
      for (let turn = 0; turn < 2; turn++) {
        expect((await ask(`${url}/match?text=${'a'.repeat(60)}b`)).status).toBe(503);
      }
      expect((await ask(`${url}/health`)).text).toBe('ok');
    }),
  );

  test('the gateway passes its deadline on, and outlives an upstream that hangs', async () => {
    let hangs = true;
    const UPSTREAM = await listen((req, res) => hangs || res.end(req.headers['x-timex-deadline']));
    await withProgram(blocks[2], { UPSTREAM }, async (url) => {
      expect((await ask(url, { headers: { 'grpc-timeout': '300m' } })).status).toBe(503);
      hangs = false;
      expect((await ask(url)).text).toMatch(/^ms=[1-4]\d{3};depth=1$/);
    });
  });
});

test('examples/express.js answers healthy requests, stops the spinning ones, and exits', async () => {
  const { stdout, stderr, code } = await run(process.execPath, ['examples/express.js']);
  expect({ stderr, code }).toEqual({ stderr: '', code: 0 });
  expect(stdout.match(/GET \/spin +503/g)).toHaveLength(2);
  expect(stdout).toMatch(/GET \/health +([1-9]\d*) of \1 got 200/);
  expect(stdout).toMatch(/While they spun:.* [1-9]\d* loop turns\nAfter the 503s:.* 0 loop turns/);
});

test('termOnTimeout sends SIGTERM after the Nth 503, and not for limits that a client shortened', () => {
  const source = `
    import { createServer } from 'node:http';
    import { requestTimeout } from 'hardstop/http';
    const limit = requestTimeout({ serviceTimeout: 0.2, termOnTimeout: 2 });
    const server = createServer((req, res) => limit(req, res, () => {}));
    server.listen(0, '127.0.0.1', () => console.log(server.address().port));`;
  return withProgram(source, {}, async (url, ended) => {
    for (const headers of [{ 'grpc-timeout': '50m' }, { 'grpc-timeout': '50m' }, { 'grpc-timeout': '0m' }, {}, {}]) {
      expect((await ask(url, { headers })).status).toBe(503);
    }
    expect((await ended).signal).toBe('SIGTERM');
  });
});

test('patchHttp reaches named imports, and so does its undo', async () => {
  const source = `
    import { get } from 'node:http';
    import { patchHttp } from 'hardstop/http';
    const before = get;
    const undo = patchHttp();
    const changed = get !== before;
    undo();
    console.log(JSON.stringify([changed, get === before]));`;
  expect(await resultOf(source)).toEqual([true, true]);
});

// Our alarms show in no list of handles. But one that is set, like a listener, keeps its request from being collected.
test('a request that has completed, timed out or lost its client is held by no timer or listener', async () => {
  const source = `
    import { once } from 'node:events';
    import http from 'node:http';
    import { setTimeout as sleep } from 'node:timers/promises';
    import express from 'express';
    import Fastify from 'fastify';
    import { Deadline } from 'hardstop';
    import plugin from 'hardstop/fastify';
    import { patchHttp, requestTimeout } from 'hardstop/http';

    patchHttp();
    const listen = async (server) => (await once(server.listen(0, '127.0.0.1'), 'listening'), server);
    const urlOf = (server) => 'http://127.0.0.1:' + server.address().port;
    const upstream = await listen(http.createServer((req, res) => res.setHeader('connection', 'close').end('ok')));
    const held = [];
    let onEntered;
    async function handle(req, res) {
      const kind = req.url.slice(1);
      held.push([kind, new WeakRef(req)], [kind, new WeakRef(Deadline.current)]);
      if (kind === 'aborted') await once(http.get(urlOf(upstream), (response) => response.resume()), 'close');
      if (kind === 'timed-out') Deadline.current.reset(0.01);
      if (kind === 'completed' || kind === 'control') Deadline.current.signal;
      if (kind === 'completed') res.end();
      onEntered();
    }

    const options = { serviceTimeout: 3600 };
    const fastify = await Fastify().register(plugin, options);
    await fastify.get('/*', (request, reply) => void handle(request.raw, reply.raw)).ready();
    const servers = [fastify.server, http.createServer(express().use(requestTimeout(options), handle))];
    for (const server of await Promise.all(servers.map(listen))) {
      // The control's handler has asked for a signal that is yet to fire, so its deadline must stay.
      for (const kind of ['completed', 'timed-out', 'aborted', 'control']) {
        const entered = new Promise((resolve) => (onEntered = resolve));
        const request = http.get(urlOf(server) + '/' + kind, { agent: false }).on('error', () => {});
        await entered;
        if (kind === 'aborted' || kind === 'control') request.destroy();
        else (await once(request, 'response'))[0].resume();
      }
    }
    for (const server of [...servers, upstream]) await once(server.close(), 'close');
    const alive = () => [...new Set(held.filter(([, ref]) => ref.deref()).map(([kind]) => kind))];
    for (let tries = 0; tries < 100 && (tries === 0 || alive().length > 1); tries++) (await sleep(100), gc());
    console.log(JSON.stringify(alive()));`;
  expect(await resultOf(source, { flags: ['--expose-gc'] })).toEqual(['control']);
});
