// The answer to a request that has run out of time.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { chores } from '../../base/alarms.ts';
import { isThenable, show } from '../../base/checks.ts';
import { shield } from '../../index.ts';
import { cutOff } from './cut-off.ts';
import type { RequestInfo } from './info.ts';
import type { ResponseGate } from './response-gate.ts';

/** One request and its response, as a framework holds them. */
export interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** The `onTimeout` option, bound to the framework's own request and response. */
  onTimeout: ((info: RequestInfo) => unknown) | undefined;
  /** Moves headers that the framework holds back onto `response`. */
  gatherHeaders?(): void;
}

/** How long `onTimeout` has to begin its response. It may use callbacks, so its return does not say that it is done. */
const ANSWER_MS = 1000;
const BODY = 'Service Unavailable: the request ran out of time\n';

/** These describe the response that the handler never sent. Others, such as those for CORS, hold for the 503 too. */
const STALE_HEADERS = [
  'content-disposition',
  'content-encoding',
  'content-language',
  'content-length',
  'content-location',
  'content-range',
  'content-type',
  'etag',
  'expires',
  'last-modified',
  'location',
  'trailer',
  'transfer-encoding',
];

function prepare(exchange: Exchange, info: RequestInfo): void {
  const { request, response } = exchange;
  exchange.gatherHeaders?.();
  for (const name of STALE_HEADERS) if (response.hasHeader(name)) response.removeHeader(name);
  response.statusCode = 503;
  response.setHeader('Cache-Control', 'no-store');
  if (request.httpVersionMajor === 2) return;
  response.statusMessage = '';
  // Express destroys the socket when a handler fails after the response. No later request may be on it by then.
  if (info.state === 'timed_out') response.setHeader('Connection', 'close');
}

function sendPlain(exchange: Exchange, info: RequestInfo): void {
  const { response } = exchange;
  prepare(exchange, info);
  response.writeHead(503, { 'Content-Type': 'text/plain; charset=utf-8', 'Content-Length': BODY.length });
  response.end(BODY);
}

/** Sends a 503 or what `onTimeout` writes, through a gate that has been shut. Never throws. */
export function refuse(exchange: Exchange, gate: ResponseGate, info: RequestInfo): void {
  const { response, onTimeout } = exchange;
  // Too late for a status. Ending the response would pass half of a body off as the whole.
  if (gate.headersSent) return shield(null, () => cutOff(response));

  const asAnswer = (write: () => unknown): unknown => shield(null, () => gate.admit(write));
  const warn = (error: unknown): void =>
    process.emitWarning(`answering a request that ran out of time threw ${show(error)}`, {
      code: 'HARDSTOP_ON_TIMEOUT',
    });
  const fallBack = (): void => {
    try {
      if (!gate.headersSent) asAnswer(() => sendPlain(exchange, info));
    } catch (error) {
      warn(error);
      response.destroy();
    }
  };
  if (!onTimeout) return fallBack();

  const fail = (error: unknown): void => {
    warn(error);
    if (!gate.headersSent) fallBack();
    else if (!response.writableEnded) response.destroy();
  };
  try {
    asAnswer(() => {
      prepare(exchange, info);
      const result = onTimeout(info);
      if (isThenable(result)) result.then(() => undefined, fail);
    });
  } catch (error) {
    fail(error);
  }
  if (gate.headersSent) return;
  const alarm = chores.after(ANSWER_MS, fallBack);
  response.once('close', () => chores.cancel(alarm));
}
