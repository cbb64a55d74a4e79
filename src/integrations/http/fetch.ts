import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { setMaxListeners } from 'node:events';
import { finished } from 'node:stream';
import { ReadableStream } from 'node:stream/web';
import { isObject } from '../../base/checks.ts';
import { DEADLINE_HEADER } from './deadline-header.ts';
import { originOf, type Destination, type Outgoing, type Planner } from './outgoing.ts';

type Fetch = typeof fetch;

/** `init` may be a `Request`, or another object whose members a spread would miss. */
const INIT_MEMBERS =
  'body cache credentials dispatcher duplex headers integrity keepalive method mode redirect referrer referrerPolicy signal'.split(
    ' ',
  );

/** The header values of the calls that are still waiting for a response. */
const written = new Set<{ value: string }>();

function copyInit(init: RequestInit | undefined, request: Request | undefined): RequestInit {
  const copy: Record<string, unknown> = { ...init };
  for (const name of INIT_MEMBERS) {
    const value: unknown = init ? Reflect.get(init, name) : undefined;
    if (value !== undefined) copy[name] = value;
  }
  // Any init at all resets these two.
  if (request && Object.keys(copy).length === 0) {
    return { referrer: request.referrer, referrerPolicy: request.referrerPolicy };
  }
  return copy;
}

/** A signal that follows the deadline and the caller's own. `AbortSignal.any` lets a source be collected unfired. */
function joinSignals(plan: Outgoing, own: AbortSignal | null | undefined): { signal: AbortSignal; release(): void } {
  const controller = new AbortController();
  const forward = (): void => controller.abort(own!.reason);
  if (own?.aborted) forward();
  // Many calls may share one signal. `fetch` itself lifts the warning about that.
  if (own instanceof EventTarget) setMaxListeners(Infinity, own);
  own?.addEventListener('abort', forward);
  const unwatch = plan.onExpiry((error) => controller.abort(error));
  const release = (): void => {
    unwatch();
    own?.removeEventListener('abort', forward);
  };
  controller.signal.addEventListener('abort', release);
  return { signal: controller.signal, release };
}

async function fetchUnder(plan: Outgoing, original: Fetch, ...[input, init]: Parameters<Fetch>): Promise<Response> {
  if (plan.refusal) throw plan.refusal;
  const request = input instanceof Request ? input : undefined;
  const options = copyInit(init, request);
  const header = plan.header === undefined ? undefined : { value: plan.header };
  if (header) {
    options.headers = new Headers(options.headers ?? request?.headers);
    options.headers.set(DEADLINE_HEADER, header.value);
  }

  const { signal, release } = joinSignals(plan, options.signal === undefined ? request?.signal : options.signal);
  if (header) written.add(header);
  try {
    const response = await original(input, { ...options, signal });
    // The deadline covers the body too. `finished` takes web streams, and neither locks nor reads them.
    if (response?.body instanceof ReadableStream) finished(response.body as never, release);
    else release();
    return response;
  } catch (error) {
    release();
    throw error;
  } finally {
    if (header) written.delete(header);
  }
}

function destinationOf(...[input, init]: Parameters<Fetch>): Destination {
  const request = input instanceof Request ? input : undefined;
  try {
    return { origin: originOf(request?.url ?? String(input)), headers: init?.headers ?? request?.headers };
  } catch {
    // An input that cannot be made a string is for `fetch` to reject.
    return { origin: undefined, headers: undefined };
  }
}

export function wrapFetch(original: Fetch, planner: Planner): Fetch {
  return function fetch(input, init) {
    // An `init` that is no object is for `fetch` to reject.
    const plan = isObject(init ?? {}) ? planner(() => destinationOf(input, init)) : undefined;
    return plan ? fetchUnder(plan, original, input, init) : original(input, init);
  };
}

/** `fetch` repeats headers after a redirect. Takes ours off where that leads to an unlisted origin. Returns its undo. */
export function guardRedirects(receives: (origin: string) => boolean): () => void {
  const onRequest = (message: unknown): void => {
    const { origin, headers } = (message as { request: { origin: unknown; headers: unknown } }).request;
    if (written.size === 0 || !Array.isArray(headers)) return;
    const name = DEADLINE_HEADER.toLowerCase();
    const at = headers.findIndex((item, index) => index % 2 === 0 && String(item).toLowerCase() === name);
    if (at < 0 || receives(originOf(String(origin)) ?? '')) return;
    if ([...written].some(({ value }) => value === headers[at + 1])) headers.splice(at, 2);
  };
  subscribe('undici:request:create', onRequest);
  return () => void unsubscribe('undici:request:create', onRequest);
}
