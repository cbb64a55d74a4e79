// What the enclosing deadline means for one outgoing request, whichever client makes it.
import { Deadline } from '../../index.ts';
import { formatDeadline, hops } from './deadline-header.ts';
import { watch } from './watch.ts';

const CHECKPOINT = 'http';

export interface Outgoing {
  /** Set if the request must not be made. */
  refusal: Error | undefined;
  /** The value of `X-TIMEx-Deadline`, if `origin` is to receive it. */
  headerFor(origin: string | undefined): string | undefined;
  /** Returns its undo. */
  onExpiry(abort: (error: Error) => void): () => void;
}

/** Gives `undefined` where a request is to be left alone. */
export type Planner = () => Outgoing | undefined;

/** A checkpoint's error, unlike the signal's reason, honours the deadline's `error` option. */
function checkpointError(deadline: Deadline): Error | undefined {
  try {
    deadline.check(CHECKPOINT);
    return undefined;
  } catch (error) {
    return error as Error;
  }
}

export function planOutgoing(receives: (origin: string) => boolean): Outgoing | undefined {
  const hop = hops().getStore();
  // A request whose deadline was cleared still counts hops, or a loop of services would never end.
  const deadline = Deadline.current ?? (hop && Deadline.in(Infinity));
  if (!deadline) return undefined;
  const wasExpired = deadline.expired;
  const refusal = checkpointError(deadline);
  if (!refusal && !deadline.covers(CHECKPOINT)) return undefined;
  return {
    refusal,
    headerFor: (origin) => (origin && receives(origin) ? formatDeadline(deadline.remainingMs, hop) : undefined),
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
