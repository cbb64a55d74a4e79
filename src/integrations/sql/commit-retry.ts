import type { Allowance } from './allowance.ts';

/**
 * A late commit is rolled back. If its caller then tried again, in `shield` say, the server would find nothing to commit
 * and report success. One guard watches one connection.
 */
export class CommitRetryGuard {
  #lateness: Error | undefined;

  get armed(): boolean {
    return !!this.#lateness;
  }

  arm(lateness: Error): void {
    this.#lateness = lateness;
  }

  /** Called at the turn of each statement. Gives an error for a commit that comes straight after the late one. */
  check({ effect, hasDeadline }: Allowance): Error | undefined {
    const cause = this.#lateness;
    this.#lateness = undefined;
    if (!cause || !hasDeadline || !effect.closes || effect.works) return undefined;
    const wayOut = 'to commit however late it is, make the first attempt in shield()';
    return new Error(`nothing is left to commit: the transaction was rolled back at its deadline; ${wayOut}`, {
      cause,
    });
  }
}
