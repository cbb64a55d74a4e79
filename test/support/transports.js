// The kinds of connection that a server answers on. Each listens until its test ends, on loopback or in a folder of its own.
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import tls from 'node:tls';
import { onTestFinished } from 'vitest';

/** A shared key, which spares the tests a certificate. */
const KEY = Buffer.alloc(32, 7);
const CIPHER = { ciphers: 'PSK-AES128-GCM-SHA256', maxVersion: 'TLSv1.2' };
const SECURE_SERVER = { ...CIPHER, pskCallback: () => KEY };
const SECURE_CLIENT = { ...CIPHER, pskCallback: () => ({ psk: KEY, identity: 'test' }), checkServerIdentity() {} };

export const TCP = { name: 'TCP' };
export const TLS = { name: 'TLS', isSecure: true };
export const UNIX = { name: 'a Unix socket', isUnix: true };
export const UNIX_TLS = { name: 'TLS on a Unix socket', isUnix: true, isSecure: true };

/** Gives the address, in the form that `net.connect` takes. */
async function bind(server, { isUnix }) {
  const folder = isUnix && mkdtempSync(join(tmpdir(), 'hardstop-http-'));
  await once(server.listen(folder ? { path: join(folder, 'socket') } : { host: '127.0.0.1', port: 0 }), 'listening');
  onTestFinished(() => {
    server.close();
    server.closeAllConnections?.();
    if (folder) rmSync(folder, { recursive: true, force: true });
  });
  return folder ? { path: server.address() } : { host: '127.0.0.1', port: server.address().port };
}

function connect(address, { isSecure }, protocol) {
  const socket = isSecure
    ? tls.connect({ ...address, ...SECURE_CLIENT, ALPNProtocols: [protocol] })
    : net.connect(address);
  onTestFinished(() => void socket.destroy());
  return socket;
}

/** Makes an `open` for `servers`, which gives the `address`, and a `connect()` that opens a socket to it. */
export const http1Over = (transport) => async (listener) => {
  const server = transport.isSecure ? https.createServer(SECURE_SERVER, listener) : http.createServer(listener);
  const address = await bind(server, transport);
  return { address, connect: () => connect(address, transport, 'http/1.1') };
};

/** Makes an `open` for `servers`, which gives a client's session. */
export const http2Over = (transport) => async (listener) => {
  const server = transport.isSecure ? http2.createSecureServer(SECURE_SERVER, listener) : http2.createServer(listener);
  const address = await bind(server, transport);
  const createConnection = () => connect(address, transport, 'h2');
  return http2.connect(`${transport.isSecure ? 'https' : 'http'}://localhost`, { createConnection });
};
