import { channel } from 'node:diagnostics_channel';
import { checkFunction, isObject, show } from './checks.ts';

/** Ends each call and each `withDeadline`. */
export interface CallEvent {
  type: 'call';
  name: string | undefined;
  strategy: string;
  allowedMs: number;
  waitedMs: number;
  /** The part of `waitedMs` for which copying held the calling thread. */
  captureMs: number;
  elapsedMs: number;
  outcome: 'ok' | 'error' | 'aborted' | 'soft_timeout' | 'timeout';
  errorName: string | undefined;
}

export interface WorkerEvent {
  type: 'worker';
  /** `'stuck'`: it was killed a second ago and is still there. */
  state: 'started' | 'killed' | 'retired' | 'exited' | 'stuck';
  strategy: string;
  /** The thread's or the process's id. */
  id: number | undefined;
  reason: string | undefined;
}

/** `hedged` launched another attempt. The first launch has no event. */
export interface HedgeEvent {
  type: 'hedge';
  name: string | undefined;
  attempt: number;
}

/** `adaptive` chose a call's limit. */
export interface AdaptiveEvent {
  type: 'adaptive';
  name: string | undefined;
  limitMs: number;
}

/** A request under `requestTimeout` changed state, or has been active for another second. */
export interface RequestEvent {
  type: 'request';
  state: 'expired' | 'ready' | 'active' | 'timed_out' | 'completed';
  id: string;
  waitMs: number | undefined;
  timeoutMs: number | undefined;
  serviceMs: number | undefined;
}

/** An incoming deadline header was ignored, or showed that the sender's clock differs from ours. */
export interface HeaderEvent {
  type: 'header';
  problem: 'invalid' | 'skew';
  header: string;
  value: string;
  skewMs: number | undefined;
}

export type HardstopEvent = CallEvent | WorkerEvent | HedgeEvent | AdaptiveEvent | RequestEvent | HeaderEvent;

export const events: { readonly hasSubscribers: boolean; publish(event: HardstopEvent): void } = channel('hardstop');

/** Calls `listener` with every event. Returns its undo. A listener that throws is reported once, as a warning. */
export function subscribe(listener: (event: HardstopEvent) => unknown): () => void {
  checkFunction(listener, 'listener');
  let reported = false;
  const report = (error: unknown): void => {
    if (!reported) process.emitWarning(`an event listener threw ${show(error)}`, { code: 'HARDSTOP_LISTENER' });
    reported = true;
  };
  const guarded = (event: unknown): void => {
    try {
      const result = listener(event as HardstopEvent);
      if (result instanceof Promise) result.catch(report);
    } catch (error) {
      report(error);
    }
  };
  channel('hardstop').subscribe(guarded);
  return () => void channel('hardstop').unsubscribe(guarded);
}

export function nameOfError(error: unknown): string | undefined {
  const name: unknown = isObject(error) ? (error as Error).name : undefined;
  return typeof name === 'string' ? name : undefined;
}
