// Requests that rightly outlast their limit: WebSockets, and uploads whose limit is Envoy's.
import { once } from 'node:events';
import http from 'node:http';
import { createRequire } from 'node:module';
import express from 'express';
import expressWs from 'express-ws';
import express4 from 'express4';
import { clearDeadlines, Deadline } from 'hardstop';
import { requestInfo, requestTimeout, routeTimeout } from 'hardstop/http';
import { withVirtualClock } from 'hardstop/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { answerTo, ask, deferred, listen, never, servers } from '../support/http.js';
import { http2Over, TCP } from '../support/transports.js';

// The very copy that express-ws uses.
const WebSocket = createRequire(createRequire(import.meta.url).resolve('express-ws'))('ws');
const virtual = (name, block) => test(name, () => withVirtualClock(block));

describe('a WebSocket', () => {
  /** `entered` gives the server's side. Passes the limit, and expects the socket to work still. */
  async function expectToOutlast(url, entered, clock) {
    const client = new WebSocket(url.replace('http', 'ws'));
    onTestFinished(() => client.terminate());
    const [{ socket, req, deadline }] = await Promise.all([entered, once(client, 'open')]);
    clock.advance(1000);
    expect([requestInfo(req).state, deadline.remaining]).toEqual(['completed', Infinity]);
    socket.on('message', (message) => socket.send(message));
    client.send('still here');
    expect(String((await once(client, 'message'))[0])).toBe('still here');
  }

  for (const [version, create] of Object.entries({ 4: express4, 5: express })) {
    virtual(`through express-ws on Express ${version} outlasts the service limit and a route's`, async (clock) => {
      const [app, server, entered] = [create(), http.createServer(), deferred()];
      expressWs(app, server, { leaveRouterUntouched: true });
      app.use(requestTimeout(), routeTimeout(5));
      app.ws('/', (socket, req) => entered.resolve({ socket, req, deadline: Deadline.current }));
      await expectToOutlast(await listen(app, () => server), entered.promise, clock);
    });
  }

  virtual('that a handler accepts has the limit until the handshake', async (clock) => {
    const [acceptor, entered] = [new WebSocket.Server({ noServer: true }), deferred()];
    let before;
    const url = await servers.express({}, ({ request: req }) => {
      const deadline = Deadline.current;
      before = deadline.remaining;
      acceptor.handleUpgrade(req, req.socket, Buffer.alloc(0), (socket) => entered.resolve({ socket, req, deadline }));
      return never();
    });
    await expectToOutlast(url, entered.promise, clock);
    expect(before).toBe(15);
  });

  virtual('that is only asked for lifts no limit', async (clock) => {
    const url = await servers.express({}, ({ request, res }) => {
      if (request.url === '/body') res.write('HTTP/1.1 101 ');
      return (clock.advance(20), never());
    });
    const headers = { connection: 'upgrade', upgrade: 'websocket' };
    expect((await ask(url, { headers })).status).toBe(503);
    await expect(ask(`${url}/body`, { headers })).rejects.toMatchObject({ code: 'ECONNRESET' });
  });
});

describe("Envoy's header", () => {
  const headers = { 'x-envoy-expected-rq-timeout-ms': '2000', 'content-type': 'application/json' };

  /** Takes `seconds` over the body. `serve(serviceTimeout)` gives the origin. */
  async function upload(clock, seconds, serve, { limit = 100, path = '/', method = 'POST' } = {}) {
    const entered = deferred();
    const url = await serve(() => (entered.resolve(), limit));
    const request = http.request(url + path, { method, headers });
    const answer = answerTo(request);
    request.write('{"a"');
    await entered.promise;
    clock.advance(seconds);
    request.end(':1}');
    return answer;
  }

  describe.each(Object.entries(servers))('in %s', (_, serve) => {
    virtual('counts from the end of the body, within the service limit', async (clock) => {
      const handler = ({ request }) => {
        if (request.url === '/slow') clock.advance(2);
        return [Deadline.current.remaining, requestInfo(request).timeout];
      };
      const open = (serviceTimeout) => serve({ serviceTimeout }, handler);
      expect((await upload(clock, 50, open)).text).toBe('[2,52]');
      expect((await upload(clock, 500, open, { limit: false })).text).toBe('[2,502]');
      expect((await upload(clock, 99, open)).text).toBe('[1,100]');
      expect((await upload(clock, 50, open, { path: '/slow' })).status).toBe(503);
    });
  });

  virtual('counts from there under routeTimeout(false), and where nobody reads the body', async (clock) => {
    const tell = () => Deadline.current.remaining;
    const open = (serviceTimeout) => servers.express({ serviceTimeout }, tell, false);
    expect((await upload(clock, 50, open)).text).toBe('2');

    const unread = (serviceTimeout) =>
      servers['node:http']({ serviceTimeout }, async ({ request }) => {
        while (!request.complete) await new Promise(setImmediate);
        return tell();
      });
    expect((await upload(clock, 50, unread, { method: 'PUT' })).text).toBe('2');
  });

  virtual('does not bring back a deadline that was cleared or lifted', async (clock) => {
    for (const end of [clearDeadlines, (res) => res.end()]) {
      const [entered, left] = [deferred(), deferred()];
      const url = await servers['node:http']({}, ({ request, res }) => {
        const deadline = Deadline.current;
        request.resume().on('end', () => left.resolve(deadline.remaining));
        return (end(res), entered.resolve(), never());
      });
      const request = http.request(url, { method: 'PUT', headers }).on('error', () => {});
      request.write('a');
      await entered.promise;
      clock.advance(1);
      request.end();
      expect(await left.promise).toBe(Infinity);
    }
  });

  virtual('counts from the end of an HTTP/2 body, which needs no length and no reader', async (clock) => {
    const entered = deferred();
    const handler = () => (entered.resolve(Deadline.current), never());
    const session = await servers['node:http']({}, handler, undefined, http2Over(TCP));
    const stream = session.request({ ':method': 'PUT', ...headers });
    stream.write('a');
    const deadline = await entered.promise;
    clock.advance(10);
    expect(deadline.remaining).toBe(5);
    stream.end();
    await expect.poll(() => deadline.remaining, { timeout: 60_000 }).toBe(2);
    clock.advance(2);
    expect((await once(stream, 'response'))[0][':status']).toBe(503);
  });
});
