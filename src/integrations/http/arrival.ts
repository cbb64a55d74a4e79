// What a request's headers say about its time. They are untrusted: every reader checks the length first.
import { randomUUID } from 'node:crypto';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { events, type HeaderEvent } from '../../base/events.ts';
import { DEADLINE_HEADER, LONGEST_HEADER, parseDeadline, type Hop } from './deadline-header.ts';
import { hasBody } from './request-body.ts';
import type { Settings } from './settings.ts';

const SKEW_TOLERANCE_MS = 250;
const GRPC_UNIT_MS = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
/** Since 2001 and until 2286, the count of digits tells seconds, milliseconds and microseconds apart. */
const STAMP_UNIT_MS: Record<number, number> = { 10: 1000, 13: 1, 16: 1e-3 };
const UNPRINTABLE = /[^\x20-\x7e\xa0-\xff]/g;

export interface Arrival {
  /** Seconds spent queued, if the request says. */
  wait: number | undefined;
  hop: Hop | undefined;
  /** The seconds that Envoy waits, which it counts from the end of the request's body; `Infinity` without its header. */
  afterUpload: number;
  /**
   * The seconds that this request gets from its start; 0 if it must be turned away. `service` is the service limit, and
   * `uploadTime` is how long the body took to arrive: `Infinity` until it has.
   */
  limitFor(service: number | false, uploadTime: number): number;
}

function textOf(headers: IncomingHttpHeaders, name: string): string | undefined {
  return headers[name]?.toString();
}

function report(problem: HeaderEvent['problem'], header: string, text: string, skewMs?: number): void {
  if (!events.hasSubscribers) return;
  const value = text.slice(0, LONGEST_HEADER).replace(UNPRINTABLE, '\ufffd');
  events.publish({ type: 'header', problem, header, value, skewMs });
}

function readWait(headers: IncomingHttpHeaders): number | undefined {
  const match = /^(?:t=)?((\d{10,16})(?:\.\d{1,9})?)$/.exec(textOf(headers, 'x-request-start') ?? '');
  const unitMs = match && STAMP_UNIT_MS[match[2]!.length];
  return unitMs ? Math.max(0, Date.now() - Number(match[1]) * unitMs) / 1000 : undefined;
}

function parseGrpc(text: string): number | undefined {
  const match = /^(\d{1,8})([HMSmun])$/.exec(text);
  return match ? Number(match[1]) * GRPC_UNIT_MS[match[2] as keyof typeof GRPC_UNIT_MS] : undefined;
}

function parseEnvoy(text: string): number | undefined {
  return /^\d{1,20}$/.test(text) ? Number(text) : undefined;
}

function read<T>(headers: IncomingHttpHeaders, name: string, parse: (text: string) => T | undefined): T | undefined {
  const text = textOf(headers, name);
  if (text === undefined) return undefined;
  const value = parse(text);
  if (value === undefined) report('invalid', name, text);
  return value;
}

export function readArrival(request: IncomingMessage, settings: Settings): Arrival {
  const { headers } = request;
  const name = DEADLINE_HEADER.toLowerCase();
  const sent = read(headers, name, (text) => parseDeadline(text, Date.now()));
  if (sent && Math.abs(sent.skewMs ?? 0) > SKEW_TOLERANCE_MS) report('skew', name, textOf(headers, name)!, sent.skewMs);
  const callerMs = Math.min(sent?.ms ?? Infinity, read(headers, 'grpc-timeout', parseGrpc) ?? Infinity);
  const afterUpload = (read(headers, 'x-envoy-expected-rq-timeout-ms', parseEnvoy) ?? Infinity) / 1000;

  const wait = readWait(headers);
  const overtime = hasBody(request) ? settings.waitOvertime : 0;
  const waitLeft = wait === undefined ? Infinity : settings.waitTimeout + overtime - wait;
  const refused = waitLeft <= 0 || afterUpload === 0 || (sent !== undefined && sent.depth >= settings.maxDepth);
  return {
    wait,
    hop: sent,
    afterUpload,
    limitFor(service, uploadTime) {
      if (refused) return 0;
      const own = service === false ? Infinity : Math.min(service, settings.servicePastWait ? Infinity : waitLeft);
      return Math.min(own, callerMs / 1000, uploadTime + afterUpload);
    },
  };
}

/** An id goes into logs, so one that could break a line, or flood it, is replaced. */
export function readId(headers: IncomingHttpHeaders): string {
  const id = textOf(headers, 'x-request-id');
  return id && id.length <= LONGEST_HEADER && id.search(UNPRINTABLE) < 0 ? id : randomUUID();
}
