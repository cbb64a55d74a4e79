// Makes a response that is destroyed halfway fail at the client, where Node would close it as if it were whole.
import type { ServerResponse } from 'node:http';
import type { Http2ServerResponse, ServerHttp2Stream } from 'node:http2';
import { Socket } from 'node:net';

const guarded = new WeakSet<ServerResponse>();
let hasWarned = false;

/** Whether only the end of the connection marks the end of the body, as in HTTP/1.0 without a length. */
function endsWithConnection(response: ServerResponse): boolean {
  if (response.chunkedEncoding || response.req?.method === 'HEAD') return false;
  if (response.statusCode < 200 || response.statusCode === 204 || response.statusCode === 304) return false;
  // `getHeader` misses what was passed straight to `writeHead`.
  return !/\r\ncontent-length:/i.test(String(Reflect.get(response, '_header')));
}

function warnOfCleanClose(): void {
  if (hasWarned) return;
  hasWarned = true;
  process.emitWarning(
    'a response was cut off, but its client may take it for a whole one: it had no length and no chunks, and only a TCP ' +
      'connection can be reset. Have the proxy speak HTTP/1.1 (in nginx, proxy_http_version 1.1), or listen on TCP',
    { code: 'HARDSTOP_CUT_OFF' },
  );
}

function reset(socket: Socket): void {
  // Under TLS, the connection beneath: many clients take a close without TLS's own farewell for a clean one.
  const beneath: unknown = Reflect.get(socket, '_parent');
  try {
    (beneath instanceof Socket ? beneath : socket).resetAndDestroy();
  } catch {
    warnOfCleanClose();
  }
}

function guardSocket(socket: Socket, response: ServerResponse): void {
  const { destroy } = socket;
  socket.destroy = (error) => {
    socket.destroy = destroy;
    const isClosing = socket.destroyed || socket.writableEnded;
    // A failed system call means that the client has gone already.
    if (!response.writableEnded && !isClosing && !(error && Reflect.get(Object(error), 'syscall'))) reset(socket);
    return socket.destroy(error);
  };
}

/** Destroyed without an error, a stream is reset with the code NO_ERROR, which clients read as its end. */
function guardStream(stream: ServerHttp2Stream): void {
  const { destroy } = stream;
  stream.destroy = (error) => {
    const isCutOff = !stream.writableEnded && !stream.closed;
    return destroy.call(stream, error ?? (isCutOff ? new Error('the response was cut off') : undefined));
  };
}

/**
 * Call it once the headers are written. It guards the connection itself, because a framework or a pipeline may learn of
 * an expiry before we do, and destroy that directly.
 */
export function exposeCutOff(response: ServerResponse): void {
  const isHttp2 = response.req?.httpVersionMajor === 2;
  if (guarded.has(response) || !(isHttp2 || endsWithConnection(response))) return;
  guarded.add(response);
  const { stream } = response as unknown as Partial<Http2ServerResponse>;
  if (isHttp2 && stream) guardStream(stream);
  else if (response.socket instanceof Socket) guardSocket(response.socket, response);
  // Behind an earlier response on the same connection.
  else response.once('socket', (socket: Socket) => guardSocket(socket, response));
}

export function cutOff(response: ServerResponse): void {
  exposeCutOff(response);
  response.destroy();
}
