// A request's body: whether there is one, when the last of it arrives, and what becomes of it after a 503.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import type { Readable } from 'node:stream';

function http2StreamOf(request: IncomingMessage): ServerHttp2Stream | undefined {
  return request.httpVersionMajor === 2 ? (request as unknown as Partial<Http2ServerRequest>).stream : undefined;
}

export function hasBody(request: IncomingMessage): boolean {
  const { 'content-length': length, 'transfer-encoding': encoding } = request.headers;
  if (length !== undefined || encoding !== undefined) return encoding !== undefined || Number(length) > 0;
  // HTTP/2 needs no header to announce one.
  return http2StreamOf(request)?.endAfterHeaders === false;
}

export function isUploading(request: IncomingMessage): boolean {
  return hasBody(request) && !request.complete && !request.readableEnded && !http2StreamOf(request)?.state.remoteClose;
}

/** The `end` event would be too late: it waits for the handler to read the body, which it may never do. */
export function whenUploaded(request: IncomingMessage, listener: () => void): void {
  const source: Readable = http2StreamOf(request) ?? request;
  const { push } = source;
  source.push = (chunk, encoding) => {
    if (chunk === null) listener();
    return push.call(source, chunk, encoding);
  };
}

/**
 * Once the response has gone, Node throws away what is unread and ends the request, so a late handler would take an empty
 * body for the whole. This gives it either all of the body, or `reason`.
 */
export function failLostBody(request: IncomingMessage, response: ServerResponse, reason: Error): void {
  if (!hasBody(request) || request.readableEnded) return;
  const fail = (): void => void (request.readableEnded || request.on('error', () => undefined).destroy(reason));
  const stream = http2StreamOf(request);
  if (stream) return void stream.prependOnceListener('close', fail);

  const discard: unknown = Reflect.get(request, '_dump');
  if (typeof discard !== 'function') return;
  // A connection that `onTimeout` keeps open must still be drained for its next request.
  Reflect.set(request, '_dump', () => response.getHeader('connection') === 'close' || discard.call(request));
  // Not sooner, since destroying a request destroys its socket, and the 503 with it.
  if (!request.complete) request.socket?.once('close', () => request.complete || fail());
}
