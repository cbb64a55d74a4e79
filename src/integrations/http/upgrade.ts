// Notices when a request's connection passes to another protocol, such as WebSocket. Its response then never ends.
import type { IncomingMessage } from 'node:http';

const SWITCHING = /^HTTP\/1\.[01] 101\b/;
const STATUS_BYTES = 'HTTP/1.1 101 '.length;

function isSwitching(chunk: unknown): boolean {
  if (chunk instanceof Uint8Array) return SWITCHING.test(String.fromCharCode(...chunk.subarray(0, STATUS_BYTES)));
  return typeof chunk === 'string' && SWITCHING.test(chunk);
}

/** Whether the handshake came before the middleware. Node stops reading at an upgrade, so a reader is the new owner. */
export function hasUpgraded(request: IncomingMessage): boolean {
  if (Reflect.get(request, 'upgrade') !== true) return false;
  return request.socket.listenerCount('data') + request.socket.listenerCount('readable') > 0;
}

/**
 * Calls `listener` when the server agrees to an upgrade: asking for one must not free a client of the limit. Libraries
 * write the handshake straight to the socket. Returns its undo.
 */
export function watchUpgrade(request: IncomingMessage, listener: () => void): (() => void) | undefined {
  const { socket } = request;
  if (request.headers.upgrade === undefined || typeof socket?.write !== 'function') return undefined;
  const { write } = socket;
  const stop = (): void => void (socket.write === watching && (socket.write = write));
  const watching = (...args: unknown[]): boolean => {
    // Only the first write can be a status line; later ones are a body, which may hold any text.
    stop();
    if (isSwitching(args[0])) listener();
    return Reflect.apply(write, socket, args);
  };
  socket.write = watching;
  return stop;
}
