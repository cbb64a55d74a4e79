// A response that is cut short must not reach the client as a whole one, whatever carries it.
import { once } from 'node:events';
import http from 'node:http';
import { PassThrough } from 'node:stream';
import { text as readText } from 'node:stream/consumers';
import Fastify from 'fastify';
import { checkpoint, Deadline, TimeoutError, withDeadline } from 'hardstop';
import plugin from 'hardstop/fastify';
import { describe, expect, test } from 'vitest';
import { answerTo, deferred, LONG, never, servers } from '../support/http.js';
import { describeWithNginx, startNginx } from '../support/nginx.js';
import { resultOf } from '../support/scripts.js';
import { http1Over, http2Over, TCP, TLS, UNIX, UNIX_TLS } from '../support/transports.js';

const EVERY_TRANSPORT = [TCP, TLS, UNIX, UNIX_TLS];
const expire = () => (Deadline.current.reset(0), never());

/** Serves half of a body, and calls `finish` in the handler after `proceed()`. At `/whole`, it sends all of it. */
async function serveHalf(serve, open, { finish = expire, headers } = {}) {
  const { promise, resolve: proceed } = deferred();
  const handler = async ({ request, res }) => {
    res.writeHead(200, headers).write('half');
    if (request.url !== '/whole') return (await promise, finish({ res }));
    res.end('rest');
    return never();
  };
  return { server: await serve({ serviceTimeout: LONG }, handler, undefined, open), proceed };
}

/** Reads `stream`, and calls `proceed` once the first half is here. Gives its error's code, or `'ended'`. */
function outcomeOf(stream, proceed) {
  return new Promise((resolve) => {
    let text = '';
    stream.on('data', (chunk) => (text += chunk).includes('half') && proceed?.());
    stream.on('error', ({ code }) => resolve(code)).on('close', () => resolve('ended'));
  });
}

function askHttp10({ connect }, path = '/') {
  const socket = connect();
  socket.write(`GET ${path} HTTP/1.0\r\nHost: localhost\r\n\r\n`);
  return socket;
}

async function readHttp11(options, proceed) {
  const [response] = await once(
    http.get(options).on('error', () => {}),
    'response',
  );
  return outcomeOf(response, proceed);
}

describe.each(Object.entries(servers))('%s', (name, serve) => {
  test.each([TCP, TLS])('HTTP/1.0 over $name is reset, unless it is whole', async (transport) => {
    const { server, proceed } = await serveHalf(serve, http1Over(transport));
    expect(await outcomeOf(askHttp10(server), proceed)).toBe('ECONNRESET');
    expect(await outcomeOf(askHttp10(server, '/whole'))).toBe('ended');
  });

  test.each([TCP, TLS])('HTTP/1.1 with no chunks and no length, over $name, is reset', async (transport) => {
    const { promise, resolve: proceed } = deferred();
    const handler = ({ res }) => (res.removeHeader('transfer-encoding'), res.write('half'), promise.then(expire));
    const socket = (await serve({ serviceTimeout: LONG }, handler, undefined, http1Over(transport))).connect();
    socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    expect(await outcomeOf(socket, proceed)).toBe('ECONNRESET');
  });

  test.each(EVERY_TRANSPORT)('HTTP/1.1 over $name fails, with chunks or with a length', async (transport) => {
    for (const headers of [{}, { 'content-length': 8 }]) {
      const { server, proceed } = await serveHalf(serve, http1Over(transport), { headers });
      expect(await readHttp11({ createConnection: server.connect }, proceed)).toBe('ECONNRESET');
    }
  });

  // Express does not run on Node's HTTP/2 server.
  if (name === 'express') return;
  test.each(EVERY_TRANSPORT)(
    'an HTTP/2 stream over $name gets an error code, and its session lives',
    async (transport) => {
      const { server: session, proceed } = await serveHalf(serve, http2Over(transport));
      const stream = session.request();
      expect([await outcomeOf(stream, proceed), stream.rstCode]).toEqual(['ERR_HTTP2_STREAM_ERROR', 2]);
      expect(await outcomeOf(session.request({ ':path': '/whole' }))).toBe('ended');
    },
  );
});

describe('a response that something else destroys first', () => {
  test.each([
    ["the request's deadline", () => (Deadline.current.reset(0), checkpoint())],
    ['a shorter one', () => withDeadline(0, () => checkpoint())],
  ])('is reset where Express sees %s fail the handler', async (_, finish) => {
    const { server, proceed } = await serveHalf(servers.express, http1Over(TCP), { finish });
    expect(await outcomeOf(askHttp10(server), proceed)).toBe('ECONNRESET');
  });

  test("is reset where Fastify's payload fails, over HTTP/2", async () => {
    const payload = new PassThrough();
    const app = await Fastify().register(plugin, { serviceTimeout: LONG });
    await app.get('/', async () => (payload.write('half'), payload)).ready();
    const session = await http2Over(TCP)(app.routing);
    const fail = () => payload.destroy(new Error('the source failed'));
    expect(await outcomeOf(session.request(), fail)).toBe('ERR_HTTP2_STREAM_ERROR');
  });

  test('is reset where onTimeout fails halfway', async () => {
    const { promise, resolve: proceed } = deferred();
    const onTimeout = async (req, res) => (res.write('half'), await promise, res.destroy());
    const server = await servers['node:http']({ onTimeout }, expire, undefined, http1Over(TCP));
    expect(await outcomeOf(askHttp10(server), proceed)).toBe('ECONNRESET');
  });
});

describe("a request's body that is read after the 503", () => {
  /** Gives the server, and a promise of the request once its connection or stream has closed. */
  async function serveLate(open) {
    const closed = deferred();
    const handler = ({ request }) => {
      (request.stream ?? request.socket).on('close', () => closed.resolve(request));
      // A turn later, so that the parser has seen all that came with the headers.
      return new Promise(setImmediate).then(expire);
    };
    return { server: await servers['node:http']({}, handler, undefined, open), request: closed.promise };
  }

  function put({ connect }, body) {
    const head = 'PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8\r\n\r\n';
    const socket = connect();
    socket.write(head + body);
    return readText(socket);
  }

  test('is whole if all of it had come', async () => {
    const { server, request } = await serveLate(http1Over(TCP));
    expect(await put(server, 'halfrest')).toMatch(/^HTTP\/1.1 503/);
    expect(await readText(await request)).toBe('halfrest');
  });

  test('fails if only a part had', async () => {
    const { server, request } = await serveLate(http1Over(TCP));
    expect(await put(server, 'half')).toMatch(/^HTTP\/1.1 503/);
    await expect(readText(await request)).rejects.toThrow(TimeoutError);
  });

  test('fails over HTTP/2', async () => {
    const { server: session, request } = await serveLate(http2Over(TCP));
    session.request({ ':method': 'PUT' }).resume().write('half');
    await expect(readText(await request)).rejects.toThrow(TimeoutError);
  });
});

test('on a Unix socket, only a body with no chunks and no length is a warning, and only the first', async () => {
  const source = `
    import { once } from 'node:events';
    import { createServer } from 'node:http';
    import { connect } from 'node:net';
    import { Deadline } from 'hardstop';
    import { requestTimeout } from 'hardstop/http';

    const [limit, warnings, counts] = [requestTimeout(), [], []];
    process.on('warning', ({ code, message }) => warnings.push(code + ' ' + message));
    const server = createServer((req, res) => limit(req, res, () => {
      res.writeHead(200, req.url === '/length' ? { 'Content-Length': 8 } : {}).write('half');
      Deadline.current.reset(0);
    }));
    await once(server.listen('socket'), 'listening');
    for (const line of ['/length HTTP/1.0', '/ HTTP/1.1', '/ HTTP/1.0', '/ HTTP/1.0']) {
      const socket = connect('socket').resume();
      socket.write('GET ' + line + '\\r\\nHost: localhost\\r\\n\\r\\n');
      await once(socket, 'close');
      counts.push(warnings.length);
    }
    server.close();
    console.log(JSON.stringify({ counts, warnings }));`;
  expect(await resultOf(source, { allowStderr: true })).toEqual({
    counts: [0, 0, 1, 1],
    warnings: [expect.stringMatching(/^HARDSTOP_CUT_OFF .*proxy_http_version 1\.1/)],
  });
});

describeWithNginx('behind nginx', () => {
  describe.each(Object.entries(servers))('%s', (_, serve) => {
    test.each([
      ['1.0', TCP],
      ['1.1', TCP],
      ['1.1', UNIX],
    ])('the client fails where the proxy speaks HTTP/%s over %o', async (version, transport) => {
      const { server, proceed } = await serveHalf(serve, http1Over(transport));
      // Unbuffered, so that the client can say when the first half has come.
      const socketPath = await startNginx(server.address, `proxy_http_version ${version}; proxy_buffering off;`);
      expect(await readHttp11({ socketPath }, proceed)).toBe('ECONNRESET');
      expect((await answerTo(http.get({ socketPath, path: '/whole' }))).text).toBe('halfrest');
    });
  });

  test('the client fails where the proxy buffers, as it does by default', async () => {
    const handler = async ({ res }) => (await new Promise((resolve) => res.write('half', resolve)), expire());
    const { address } = await servers.express({ serviceTimeout: LONG }, handler, undefined, http1Over(TCP));
    const socketPath = await startNginx(address, 'proxy_http_version 1.0;');
    // If the reset overtakes the headers, nginx can still send a status of its own.
    const outcome = await answerTo(http.get({ socketPath })).then(
      ({ status }) => status,
      ({ code }) => code,
    );
    expect(['ECONNRESET', 502]).toContain(outcome);
  });
});
