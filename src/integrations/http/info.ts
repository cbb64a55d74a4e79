import type { IncomingMessage } from 'node:http';
import { isObject, rule } from '../../base/checks.ts';
import type { RequestEvent } from '../../base/events.ts';

/** A request at one moment. Durations are in seconds. */
export interface RequestInfo {
  /** `X-Request-ID`, or a UUID. */
  id: string;
  /** The time spent queued before this server, if `X-Request-Start` says. */
  wait: number | undefined;
  /** The limit in force, if there is one. */
  timeout: number | undefined;
  /** The time spent in this server; `undefined` for a request that was turned away. */
  service: number | undefined;
  /** A request ends in exactly one of `'expired'` (turned away), `'timed_out'` and `'completed'`. */
  state: RequestEvent['state'];
}

/** @internal A registered symbol, because `hardstop/http` and `hardstop/fastify` each hold a copy of this file. */
export const TIMED = Symbol.for('hardstop.http.request');

const checkRequest = rule('the request that a handler was given', (value) => isObject(value) && 'headers' in value);

/** Describes a `node:http`, Express or Fastify request; `undefined` if it has not passed through `requestTimeout`. */
export function requestInfo(
  request: Pick<IncomingMessage, 'headers'> | { raw: Pick<IncomingMessage, 'headers'> },
): RequestInfo | undefined {
  checkRequest(request, 'request');
  const holder = !(TIMED in request) && 'raw' in request && isObject(request.raw) ? request.raw : request;
  return (Reflect.get(holder, TIMED) as { info: RequestInfo } | undefined)?.info;
}
