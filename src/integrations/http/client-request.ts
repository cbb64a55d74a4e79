import type { Agent, ClientRequest, IncomingMessage, RequestOptions } from 'node:http';
import { urlToHttpOptions } from 'node:url';
import { isObject } from '../../base/checks.ts';
import { DEADLINE_HEADER } from './deadline-header.ts';
import { headerPairs } from './header-pairs.ts';
import { originOf, type Destination, type Planner } from './outgoing.ts';

export type Send = (...args: unknown[]) => ClientRequest;

/** `node:http` or `node:https`. */
export interface Client {
  Agent: new () => Agent;
}

interface Call {
  url: [] | [string | URL];
  options: RequestOptions;
  callback: unknown;
}

/** Node's own test, which tells a `URL` of any make from the options that `url.parse` gives. */
function isUrl(value: unknown): value is string | URL {
  if (!isObject(value)) return typeof value === 'string';
  const { href, protocol, auth, path } = value as Record<string, unknown>;
  return Boolean(href && protocol) && auth === undefined && path === undefined;
}

function readCall(args: unknown[]): Call {
  const url: Call['url'] = isUrl(args[0]) ? [args[0]] : [];
  const [second, third] = args.slice(url.length);
  if (typeof second === 'function') return { url, options: {}, callback: second };
  return { url, options: { ...(second as RequestOptions) }, callback: third };
}

function destinationOf({ url: [url], options }: Call, ownProtocol: string): Destination {
  const { headers } = options;
  const fromUrl = url && URL.canParse(String(url)) ? urlToHttpOptions(new URL(url)) : {};
  const { protocol, hostname, host, port, defaultPort, socketPath } = { ...fromUrl, ...options };
  if (socketPath) return { origin: undefined, headers };
  const name = String(hostname || host || 'localhost');
  const address = name.includes(':') ? `[${name}]` : name;
  return { origin: originOf(`${protocol || ownProtocol}//${address}:${port || defaultPort || ''}`), headers };
}

/** A list stays a list, since Node adds no headers of its own to one. */
function withDeadlineHeader(headers: unknown, value: string): RequestOptions['headers'] {
  const isOther = ([name]: unknown[]): boolean => String(name).toLowerCase() !== DEADLINE_HEADER.toLowerCase();
  const pairs = [...headerPairs(headers).filter(isOther), [DEADLINE_HEADER, value]];
  return Array.isArray(headers) ? (pairs.flat() as never) : Object.fromEntries(pairs);
}

/** Fails the request the way that callers expect, with an `error` event, and opens no connection. */
function refusingAgent(client: Client, replaced: RequestOptions['agent'], error: Error): Agent {
  const agent = new client.Agent();
  return Object.assign(agent, {
    protocol: (isObject(replaced) && Reflect.get(replaced, 'protocol')) || Reflect.get(agent, 'protocol'),
    createConnection: (_options: unknown, done: (error: Error) => void): void => done(error),
  });
}

function abort(request: ClientRequest, error: Error): void {
  // Listening for 'response' instead would stop Node from draining a response that nobody wants.
  const response = Reflect.get(request, 'res') as IncomingMessage | null;
  if (request.destroyed || response?.complete) return;
  // Through the response, whose reader would otherwise see a bare ECONNRESET.
  if (response) return void response.destroy(error);
  request.destroy(error);
  if (request.socket) return;
  // Node holds the error back until the agent has a socket to spare, which may be never. Report it now, and only now.
  const emit = request.emit.bind(request) as (...args: unknown[]) => boolean;
  request.emit = (...args: unknown[]): boolean => args[0] === 'error' || emit(...args);
  process.nextTick(emit, 'error', error);
}

/** Wraps `request` or `get`. */
export function wrapSend(original: Send, client: Client, protocol: string, planner: Planner): Send {
  return function (this: unknown, ...args) {
    const plan = planner(() => destinationOf(readCall(args), protocol));
    if (!plan) return original.apply(this, args);
    const call = readCall(args);
    const send = (changes: RequestOptions): ClientRequest =>
      original.call(this, ...call.url, { ...call.options, ...changes }, call.callback);
    if (plan.refusal) return send({ agent: refusingAgent(client, call.options.agent, plan.refusal) });

    const { header } = plan;
    const request = header
      ? send({ headers: withDeadlineHeader(call.options.headers, header) })
      : original.apply(this, args);
    const unwatch = plan.onExpiry((error) => abort(request, error));
    return request.once('close', unwatch);
  };
}
