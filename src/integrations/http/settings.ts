import {
  checkBoolean,
  checkFunction,
  checkOptions,
  complaint,
  countRule,
  numberRule,
  type Check,
} from '../../base/checks.ts';
import type { RequestInfo } from './info.ts';

/** Durations are in seconds. The first four default to `HARDSTOP_SERVICE_TIMEOUT` and so on; `false` or 0 turns one off. */
export interface ServerOptions<Req, Res> {
  /** The handler's limit. Default 15. A function that returns 0 leaves no time, and `false` sets no limit. */
  serviceTimeout?: number | false | ((request: Req) => number | false) | undefined;
  /** A request older than this by `X-Request-Start` gets 503. What is left of it caps the service limit. Default 30. */
  waitTimeout?: number | false | undefined;
  /** Added to `waitTimeout` for a request with a body. Default 60. */
  waitOvertime?: number | false | undefined;
  /** Do not shrink the service limit by the time already waited. */
  servicePastWait?: boolean | undefined;
  /** A propagated deadline that has made this many hops gets 503. Default 64. */
  maxDepth?: number | undefined;
  /** Report the time left in the response header `X-TIMEx-Remaining-Ms`. */
  exposeRemaining?: boolean | undefined;
  /** From the Nth expiry on, send this process SIGTERM. A limit that a request's headers shortened does not count. */
  termOnTimeout?: number | false | undefined;
  /** Writes the response in place of the plain 503, which still goes out if this fails or sends nothing for a second. */
  onTimeout?: ((request: Req, response: Res, info: RequestInfo) => unknown) | undefined;
}

/** @internal The options of one middleware or plugin, checked and filled in. */
export interface Settings<Req = never, Res = never> {
  serviceTimeout(request: Req): number | false;
  waitTimeout: number;
  waitOvertime: number;
  servicePastWait: boolean;
  maxDepth: number;
  exposeRemaining: boolean;
  onTimeout: ServerOptions<Req, Res>['onTimeout'];
  /** Counts an expiry, and tells whether the process should now be replaced. */
  countExpiry(): boolean;
}

function orFalse(check: Check): Check {
  return (value, name) => (value === false ? undefined : check(value, name));
}

/** @internal */
export const checkLimit = orFalse(
  numberRule('a number of seconds, such as 5 or 0.25, or false', (value) => value >= 0),
);

const rules: Record<keyof ServerOptions<never, never>, Check> = {
  serviceTimeout: (value, name) => (typeof value === 'function' ? undefined : checkLimit(value, name)),
  waitTimeout: checkLimit,
  waitOvertime: checkLimit,
  servicePastWait: checkBoolean,
  maxDepth: countRule(1),
  exposeRemaining: checkBoolean,
  termOnTimeout: orFalse(countRule(0)),
  onTimeout: checkFunction,
};

function secondsFrom(variable: string): number | false | undefined {
  const text = process.env[variable]?.trim();
  if (!text) return undefined;
  if (/^false$/i.test(text)) return false;
  if (/^(\d+(\.\d*)?|\.\d+)$/.test(text)) return Number(text);
  throw new TypeError(complaint(variable, 'a number of seconds, such as 15 or 0.5, or false', text));
}

function switchFrom(variable: string): boolean {
  const text = process.env[variable]?.trim() ?? '';
  if (/^(true|1)$/i.test(text)) return true;
  if (/^(false|0|)$/i.test(text)) return false;
  throw new TypeError(complaint(variable, 'true, false, 1 or 0', text));
}

/** @internal */
export function readSettings<Req, Res>(options: ServerOptions<Req, Res> = {}): Settings<Req, Res> {
  checkOptions(options, rules);
  const service = options.serviceTimeout ?? secondsFrom('HARDSTOP_SERVICE_TIMEOUT') ?? 15;
  const fatalCount = options.termOnTimeout || Infinity;
  let expiries = 0;
  return {
    serviceTimeout(request) {
      if (typeof service !== 'function') return service || false;
      // A computed 0 may be a remainder that ran out, so it does not mean "off".
      const limit = service(request);
      checkLimit(limit, 'the result of serviceTimeout');
      return limit;
    },
    waitTimeout: (options.waitTimeout ?? secondsFrom('HARDSTOP_WAIT_TIMEOUT') ?? 30) || Infinity,
    waitOvertime: (options.waitOvertime ?? secondsFrom('HARDSTOP_WAIT_OVERTIME') ?? 60) || 0,
    servicePastWait: options.servicePastWait ?? switchFrom('HARDSTOP_SERVICE_PAST_WAIT'),
    maxDepth: options.maxDepth ?? 64,
    exposeRemaining: options.exposeRemaining ?? false,
    onTimeout: options.onTimeout,
    countExpiry: () => ++expiries >= fatalCount,
  };
}
