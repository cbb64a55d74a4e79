import { clearDeadlines } from '../../index.ts';
import { Allowance } from '../sql/allowance.ts';
import { readEffect } from '../sql/effects.ts';
import { replaceMethod, type Undo } from '../sql/patches.ts';
import type { Syntax } from '../sql/tokens.ts';
import { QUERY_CANCELED, textOf, type ServerError, type Submittable, type Wire } from './driver.ts';

const SYNTAX: Syntax = { lexicon: 'postgres', several: true, backslashEscapes: false };

/** Expiries that cannot have left a transaction open. */
export const cleanExpiries = new WeakSet<object>();

export function allowanceFor(sql: string): Allowance {
  return new Allowance('pg', () => readEffect(sql, SYNTAX));
}

export interface Surroundings {
  wire: Wire;
  clearOnCommit: boolean;
  pooler: boolean;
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
  readonly pooler: boolean;
  /** Whether the deadline ended it after it was sent. */
  stopped = false;
  /** Whether the server has run a `BEGIN` in it. */
  began = false;
  readonly #around: Surroundings;
  readonly #undos: Undo[] = [];
  /** `'holding'` keeps the answer back, as `'held'`, until the connection is as its caller will believe it to be. */
  #state: 'open' | 'holding' | 'held' | 'ended' = 'open';
  #holdsErrors = false;
  #heldError: Error | undefined;
  #committed = false;

  constructor(query: Submittable, around: Surroundings) {
    this.query = query;
    this.sql = textOf(query, around.wire);
    this.allowance = allowanceFor(this.sql);
    this.pooler = around.pooler;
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
      this.began ||= message.text === 'BEGIN' || message.text === 'START TRANSACTION';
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

  hold({ errorsToo }: { errorsToo: boolean }): void {
    if (this.#state !== 'open') return;
    this.#state = 'holding';
    if (!errorsToo) return;
    // Cursors, and older versions of pg, ask the server to go on only once they have been told of the error.
    this.#hook('submit', (submit) => (wire) => {
      const undos = (['query', 'sync'] as const).map((method) =>
        replaceMethod(wire, method, (send) => (text: string) => {
          this.#holdsErrors = true;
          send(text);
        }),
      );
      try {
        return submit(wire);
      } finally {
        for (const undo of undos) undo();
      }
    });
  }

  /** Passes on the answer that was held. An `error` that has undone the statement since takes the place of a success. */
  release(error?: ServerError): void {
    if (this.#state === 'holding') this.#state = 'open';
    if (this.#state !== 'held') return;
    const failure = this.#heldError ?? (error && this.#isExpiry(error) ? this.allowance.expiry(error) : error);
    if (failure) this.fail(failure);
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

  #isExpiry(error: ServerError): boolean {
    return error.code === QUERY_CANCELED && this.allowance.spent;
  }

  #onError(error: ServerError): void {
    const expiry = this.#isExpiry(error) ? this.allowance.expiry(error) : undefined;
    this.stopped ||= !!expiry;
    if (expiry && !this.#around.inTransaction()) cleanExpiries.add(expiry);
    if (this.#state === 'holding' && this.#holdsErrors && error.severity) {
      this.#state = 'held';
      this.#heldError = expiry ?? error;
    } else if (expiry) this.#failAndSync(expiry);
    else this.fail(error);
  }

  /** Fails a statement that the server takes for well: the client will still tell it of the end. */
  #abandon(error: Error): void {
    this.stopped = true;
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
