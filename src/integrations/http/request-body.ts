// Whether a request has a body, and when the last of it arrives.
import type { IncomingMessage } from 'node:http';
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
