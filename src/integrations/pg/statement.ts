import { clearDeadlines } from '../../index.ts';
import { Allowance } from '../sql/allowance.ts';
import { firstWord, isRollback, mayHoldSeveral, nextWord } from '../sql/keywords.ts';
import { replaceMethod, type Undo } from '../sql/patches.ts';
import { QUERY_CANCELED, textOf, type ServerError, type Submittable, type Wire } from './driver.ts';

/** These end at once or ignore the limit, and most would keep or undo a setting made around them. */
const UNLIMITED = new Set(['BEGIN', 'START', 'COMMIT', 'END', 'SAVEPOINT', 'RELEASE', 'SET', 'RESET', 'DISCARD']);

/** Expiries that cannot have left a transaction open. */
export const cleanExpiries = new WeakSet<object>();

export function allowanceFor(sql: string): Allowance {
  return new Allowance('pg', { exempt: isRollback(sql, 'postgres') });
}

export interface Surroundings {
  wire: Wire;
  clearOnCommit: boolean;
  inTransaction(): boolean;
  /** Takes the statement out of the client's queue, and says whether it was still there. */
  dequeue(): boolean;
  onEnd(): void;
}

/** Stands between a client and one thing in its queue, and runs that thing's callbacks in its caller's async context. */
export class Statement {
  readonly query: Submittable;
  readonly sql: string;
  readonly allowance: Allowance;
  readonly #around: Surroundings;
  readonly #undos: Undo[] = [];
  /** `'holding'` keeps a success back, as `'held'`, until the limit has been lifted. */
  #state: 'open' | 'holding' | 'held' | 'ended' = 'open';
  #committed = false;

  constructor(query: Submittable, around: Surroundings) {
    this.query = query;
    this.sql = textOf(query, around.wire);
    this.allowance = allowanceFor(this.sql);
    this.#around = around;

    this.#hook('handleError', () => (error) => this.#onError(error));
    this.#hook('handleReadyForQuery', () => () => {
      if (this.#state === 'holding') this.#state = 'held';
      else this.#succeed();
    });
    this.#hook('handleDataRow', (handle) => (row) => this.allowance.inCallerContext(() => handle(row)));
    this.#hook('handleCommandComplete', (handle) => (message, wire) => {
      // The COMMIT of a failed transaction is answered with ROLLBACK.
      this.#committed ||= message.text.startsWith('COMMIT');
      handle(message, wire);
    });
    // The server's timer starts afresh after a pause between two pages.
    this.#hook('handlePortalSuspended', (handle) => (wire) => {
      const refusal = this.allowance.refusal();
      if (refusal) this.#abandon(refusal);
      else this.allowance.inCallerContext(() => handle(wire));
    });
    this.#dropIfClosed(query.cursor ?? query);
  }

  /** A cursor that is closed before it is sent would be opened all the same, and hold the connection for good. */
  #dropIfClosed(cursor: Submittable): void {
    if (typeof cursor.close !== 'function') return;
    const undo = replaceMethod(cursor, 'close', (close) => (...args) => {
      if (this.#around.dequeue()) this.#end();
      return close(...args);
    });
    this.#undos.push(undo);
  }

  get takesLimit(): boolean {
    if (!this.allowance.limited) return false;
    const { text, end } = firstWord(this.sql, 'postgres');
    if (!UNLIMITED.has(text) || mayHoldSeveral(this.sql, 'postgres')) return true;
    return nextWord(this.sql, end, 'postgres').text === 'CONSTRAINTS';
  }

  hold(): void {
    if (this.#state === 'open') this.#state = 'holding';
  }

  /** Passes on a success that was held, or in its place the `error` that has aborted its transaction since. */
  release(error?: ServerError): void {
    if (this.#state === 'holding') this.#state = 'open';
    if (this.#state !== 'held') return;
    if (error) this.fail(this.allowance.spent ? this.allowance.expiry(error) : error);
    else this.#succeed();
  }

  /** Fails the statement if it is still queued. Never at once: the caller has yet to add its listeners. */
  refuse(error: Error): void {
    if (!this.#around.dequeue()) return;
    if (this.allowance.refusal() === error && !this.#around.inTransaction()) cleanExpiries.add(error);
    this.#end();
    this.allowance.inCallerContext(() => process.nextTick(() => this.query.handleError(error, this.#around.wire)));
  }

  fail(error: Error): void {
    this.#end();
    this.allowance.inCallerContext(() => this.query.handleError(error, this.#around.wire));
  }

  #succeed(): void {
    this.#end();
    this.allowance.inCallerContext(() => {
      if (this.#committed && this.#around.clearOnCommit) clearDeadlines();
      this.query.handleReadyForQuery(this.#around.wire);
    });
  }

  #onError(error: ServerError): void {
    if (error.code !== QUERY_CANCELED || !this.allowance.spent) return this.fail(error);
    const expiry = this.allowance.expiry(error);
    if (!this.#around.inTransaction() && !mayHoldSeveral(this.sql, 'postgres')) cleanExpiries.add(expiry);
    this.#failAndSync(expiry);
  }

  /** Fails a statement that the server takes for well: the client will still tell it of the end. */
  #abandon(error: Error): void {
    this.#end();
    const undo: Undo = replaceMethod(this.query, 'handleReadyForQuery', () => () => undo());
    this.#failAndSync(error);
  }

  /** The server waits for a Sync after a paged query, and not every version of pg sends one when it fails. */
  #failAndSync(error: Error): void {
    const { wire } = this.#around;
    if (!this.query.rows) return this.fail(error);
    const undo = replaceMethod(wire, 'sync', () => () => {});
    try {
      this.fail(error);
    } finally {
      undo();
      wire.sync();
    }
  }

  #end(): void {
    if (this.#state === 'ended') return;
    this.#state = 'ended';
    this.allowance.stopWaiting();
    for (const undo of this.#undos) undo();
    this.#around.onEnd();
  }

  #hook<K extends keyof Submittable>(
    key: K,
    make: (original: NonNullable<Submittable[K]>) => NonNullable<Submittable[K]>,
  ): void {
    if (typeof this.query[key] === 'function') this.#undos.push(replaceMethod(this.query, key, make));
  }
}
