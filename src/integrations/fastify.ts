import type { Readable } from 'node:stream';
import type { FastifyContextConfig, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { requestInfo } from './http/info.ts';
import type { Exchange } from './http/refusal.ts';
import { checkLimit, readSettings, type ServerOptions, type Settings } from './http/settings.ts';
import { TimedRequest } from './http/timed-request.ts';

export { requestInfo, type RequestInfo } from './http/info.ts';

export type RequestTimeoutOptions = ServerOptions<FastifyRequest, FastifyReply>;

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Replaces the service limit for this route, in seconds; `false` lifts it. */
    timeout?: number | false | undefined;
  }
}

const OLDEST_MAJOR = 4;

function checkVersion({ version }: FastifyInstance): void {
  if (parseInt(version) >= OLDEST_MAJOR) return;
  throw new Error(
    `hardstop/fastify needs Fastify ${OLDEST_MAJOR} or later, but this is ${version ?? 'an older one'}; ` +
      "upgrade it, or use the middleware of 'hardstop/http'",
  );
}

/** Fastify 4 has moved a route's config twice, and warns about each older place once the newer one exists. */
function routeConfigOf(request: FastifyRequest): FastifyContextConfig | undefined {
  const early = request as { routeConfig?: FastifyContextConfig; context?: { config?: FastifyContextConfig } };
  return request.routeOptions?.config ?? early.routeConfig ?? early.context?.config;
}

function exchangeOf(
  request: FastifyRequest,
  reply: FastifyReply,
  { onTimeout }: Settings<FastifyRequest, FastifyReply>,
): Exchange {
  return {
    request: request.raw,
    response: reply.raw,
    onTimeout: onTimeout && ((info) => onTimeout(request, reply, info)),
    gatherHeaders() {
      for (const [name, value] of Object.entries(reply.getHeaders())) {
        reply.removeHeader(name);
        if (value !== undefined) reply.raw.setHeader(name, value);
      }
    },
  };
}

/** A WebSocket takes the connection over and never ends the response. A 503 written into it would corrupt it. */
function completeOnHijack(reply: FastifyReply, timed: TimedRequest): void {
  const { hijack } = reply;
  reply.hijack = () => {
    timed.complete();
    return hijack.call(reply);
  };
}

/** Fastify ignores a payload that comes after the 503, and a stream would then keep its file open for good. */
function destroyLateStreams(request: FastifyRequest, reply: FastifyReply): void {
  const { send } = reply;
  reply.send = (payload) => {
    const stream = payload as Partial<Readable> | undefined;
    if (typeof stream?.pipe === 'function' && reply.sent && requestInfo(request)?.state === 'timed_out')
      stream.destroy?.();
    return send.call(reply, payload);
  };
}

/**
 * A plugin that runs each request under a deadline. At expiry, work under it stops, a 503 goes out if nothing has yet,
 * and the handler's later writes are dropped. A route sets its own limit with `config: { timeout }`.
 */
export async function requestTimeout(fastify: FastifyInstance, options: RequestTimeoutOptions): Promise<void> {
  checkVersion(fastify);
  const settings = readSettings(options);

  fastify.addHook('onRoute', ({ config, url }) => {
    if (config?.timeout !== undefined) checkLimit(config.timeout, `config.timeout of ${url}`);
  });

  // With a callback, because the deadline reaches only what is called from within it.
  fastify.addHook('onRequest', (request, reply, done) => {
    const routeLimit = routeConfigOf(request)?.timeout;
    // A route that was added before this plugin had loaded has not been checked.
    if (routeLimit !== undefined) checkLimit(routeLimit, 'config.timeout');
    const limit = routeLimit ?? settings.serviceTimeout(request);
    const earlier = TimedRequest.of(request.raw);
    if (earlier) {
      if (routeLimit === undefined ? earlier.shortenLimit(limit) : earlier.replaceLimit(limit)) done();
      return;
    }
    const timed = new TimedRequest(exchangeOf(request, reply, settings), settings, limit);
    if (Reflect.get(request.raw, 'upgrade')) completeOnHijack(reply, timed);
    destroyLateStreams(request, reply);
    timed.serve(done);
  });
}

// What fastify-plugin would set: the hooks apply to the instance that registers the plugin, not to a child of it.
Object.assign(requestTimeout, {
  [Symbol.for('skip-override')]: true,
  [Symbol.for('fastify.display-name')]: 'hardstop',
  [Symbol.for('plugin-meta')]: { name: 'hardstop' },
});

export default requestTimeout;
