import type { IncomingMessage, ServerResponse } from 'node:http';
import { checkFunction, isThenable, show } from '../../base/checks.ts';
import { TimeoutError } from '../../index.ts';
import type { RequestInfo } from './info.ts';
import { checkLimit, readSettings, type ServerOptions, type Settings } from './settings.ts';
import { TimedRequest } from './timed-request.ts';

export type RequestTimeoutOptions<Req = IncomingMessage, Res = ServerResponse> = ServerOptions<Req, Res>;

/** With plain `node:http`, `next` is the handler. Return its promise, so that an expiry is no unhandled rejection. */
export type Middleware<Req = IncomingMessage, Res = ServerResponse> = (req: Req, res: Res, next: () => unknown) => void;

/**
 * A `Middleware` that returns a promise when `next` does, as Koa needs. It settles as `next`'s does, but never rejects after
 * the expiry. A request that is turned away does not reach `next`, and gives no promise.
 */
type AwaitableMiddleware<Req, Res> = <Result>(
  req: Req,
  res: Res,
  next: () => Result,
) => Result extends PromiseLike<infer Value> ? Promise<Value | undefined> | undefined : void;

/** Without a framework, nothing else would catch the error with which an expiry unwinds the handler. */
function runHandler(timed: TimedRequest, next: () => unknown): Promise<unknown> | undefined {
  const fail = (error: unknown): void => {
    if (!timed.checkExpiry()) throw error;
    if (error instanceof TimeoutError || (error as Error | undefined)?.cause instanceof TimeoutError) return;
    process.emitWarning(`a handler threw after its request had run out of time: ${show(error)}`, {
      code: 'HARDSTOP_LATE_ERROR',
    });
  };
  try {
    const result = next();
    if (isThenable(result)) return Promise.resolve(result).catch(fail);
  } catch (error) {
    fail(error);
  }
  return undefined;
}

function middleware<Req extends IncomingMessage, Res extends ServerResponse>(
  settings: Settings<Req, Res>,
  again: 'replaceLimit' | 'shortenLimit',
): AwaitableMiddleware<Req, Res> {
  const { onTimeout } = settings;
  const run = (request: Req, response: Res, next: () => unknown): Promise<unknown> | undefined => {
    checkFunction(next, 'next');
    const limit = settings.serviceTimeout(request);
    const earlier = TimedRequest.of(request);
    if (earlier) return earlier[again](limit) ? runHandler(earlier, next) : undefined;
    const answer = onTimeout && ((info: RequestInfo): unknown => onTimeout(request, response, info));
    const timed = new TimedRequest({ request, response, onTimeout: answer }, settings, limit);
    return timed.serve(() => runHandler(timed, next));
  };
  return run as AwaitableMiddleware<Req, Res>;
}

/**
 * Middleware for `node:http`, Express and Koa that runs the rest of the request under a deadline. At expiry, work under it
 * stops, a 503 goes out if nothing has yet, and the handler's later writes are dropped. It cannot interrupt this thread:
 * put CPU work in `timeout` blocks. A second one on the same request can only shorten the service limit.
 */
export function requestTimeout<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options?: RequestTimeoutOptions<Req, Res>): AwaitableMiddleware<Req, Res> {
  return middleware(readSettings(options), 'shortenLimit');
}

/**
 * Replaces the service limit for one route, longer or shorter, or lifts it with `false`; the last one wins. It counts
 * from the request's start, and headers still shorten it. With no `requestTimeout` before it, it acts as one.
 */
export function routeTimeout(seconds: number | false): AwaitableMiddleware<IncomingMessage, ServerResponse> {
  checkLimit(seconds, 'seconds');
  return middleware(readSettings({ serviceTimeout: () => seconds }), 'replaceLimit');
}
