// What the enclosing deadline means for one outgoing request, whichever client makes it.
import { Deadline } from '../../index.ts';
import { unfinishedDeadline } from '../unfinished-deadline.ts';
import { formatDeadline, hops } from './deadline-header.ts';
import { userAgentIn } from './header-pairs.ts';
import { isTelemetryExport } from './telemetry.ts';
import { watch } from './watch.ts';

const CHECKPOINT = 'http';

/** What the patches in force say about an origin. */
export interface OriginRules {
  receivesHeader(origin: string): boolean;
  isExcepted(origin: string): boolean;
}

export interface Destination {
  origin: string | undefined;
  /** As the caller gave them. */
  headers: unknown;
}

export interface Outgoing {
  /** Set if the request must not be made. */
  refusal: Error | undefined;
  /** The value of `X-TIMEx-Deadline`, if the destination is to receive it. */
  header: string | undefined;
  /** Returns its undo. */
  onExpiry(abort: (error: Error) => void): () => void;
}

/** Gives `undefined` where a request is to be left alone. Outside a deadline, it does not read the destination. */
export type Planner = (destination: () => Destination) => Outgoing | undefined;

/** A checkpoint's error, unlike the signal's reason, honours the deadline's `error` option. */
function checkpointError(deadline: Deadline): Error | undefined {
  try {
    deadline.check(CHECKPOINT);
    return undefined;
  } catch (error) {
    return error as Error;
  }
}

export function planOutgoing(rules: OriginRules, destination: () => Destination): Outgoing | undefined {
  const hop = hops().getStore();
  // A request whose deadline was cleared still counts hops, or a loop of services would never end.
  const deadline = unfinishedDeadline(CHECKPOINT) ?? (hop && Deadline.in(Infinity));
  if (!deadline) return undefined;
  const { origin, headers } = destination();
  if ((origin && rules.isExcepted(origin)) || isTelemetryExport(userAgentIn(headers))) return undefined;
  const wasExpired = deadline.expired;
  const refusal = checkpointError(deadline);
  if (!refusal && !deadline.covers(CHECKPOINT)) return undefined;
  return {
    refusal,
    header: origin && rules.receivesHeader(origin) ? formatDeadline(deadline.remainingMs, hop) : undefined,
    onExpiry(abort) {
      // Expired, yet not refused: `once` has thrown already, and lets the clean-up through.
      if (wasExpired) return () => undefined;
      return watch(deadline, () => abort(checkpointError(deadline) ?? deadline.signal.reason));
    },
  };
}

export function originOf(url: string): string | undefined {
  return URL.canParse(url) ? new URL(url).origin : undefined;
}
