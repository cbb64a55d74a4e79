import { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';
import { shield } from '../../index.ts';
import type { Allowance } from './allowance.ts';
import type { Claim, Patches, Undo } from './patches.ts';

export interface Pooled {
  release(error?: unknown): void;
}

export type Receiver<C> = (error: Error | null | undefined, connection?: C, ...rest: unknown[]) => void;

/**
 * Asks a pool for a connection, and calls `receive` in the asker's async context, not that of whoever gave one back. With
 * the `allowance` of a statement, the wait ends at its deadline.
 */
export function borrow<C extends Pooled>(
  ask: (receive: Receiver<C>) => unknown,
  receive: Receiver<C>,
  allowance: Allowance | undefined,
): void {
  const refusal = allowance?.earlyRefusal();
  if (refusal) return process.nextTick(receive, refusal);
  let waiting: Receiver<C> | undefined = AsyncResource.bind(receive);
  const answer: Receiver<C> = (error, connection, ...rest) => {
    const receiver = waiting;
    waiting = undefined;
    allowance?.stopWaiting();
    if (receiver) receiver(error, connection, ...rest);
    else connection?.release();
  };
  allowance?.wait(answer);
  // A new connection outlives this request, and statements that set it up must not be refused on this request's account.
  shield(null, () => ask(answer));
}

/** Hands the allowance of `pool.query` to the request for a connection that it makes before it returns. */
export class Handover {
  #allowance: Allowance | undefined;

  during<T>(allowance: Allowance, call: () => T): T {
    this.#allowance = allowance;
    try {
      return call();
    } finally {
      this.#allowance = undefined;
    }
  }

  take(): Allowance | undefined {
    const allowance = this.#allowance;
    this.#allowance = undefined;
    return allowance;
  }
}

/** Extends a claim to the connections that a pool has, and to each that it announces with `event`. */
export function claimMembers<C extends object>(
  pool: EventEmitter,
  { event, members }: { event: string; members: () => C[] },
  patches: Patches<C>,
  claim: Claim,
): Undo {
  const add = (connection: C): void => void patches.add(connection, claim);
  members().forEach(add);
  pool.prependListener(event, add);
  return () => {
    pool.removeListener(event, add);
    for (const connection of members()) patches.remove(connection, claim);
  };
}
