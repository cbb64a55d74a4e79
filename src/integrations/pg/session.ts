import type { ServerError, Submittable, TransactionStatus, Wire } from './driver.ts';

/** Each value is sent, and the generator goes on when the server is ready again. */
export type Steps<T = void> = Generator<Submittable, T, void>;

export interface Reply {
  /** The first column of each row. */
  values: string[];
  error?: ServerError;
}

/** Sends the patch's own statements on one connection, and knows whether that is in a transaction. */
export class Session {
  /** Unknown until the server has answered once. */
  status: TransactionStatus | undefined;
  readonly #wire: Wire;
  readonly #onError: (error: ServerError) => void;
  #wrapping = false;

  /** `onError` is called at once when one of these statements fails, since the server may never be ready again. */
  constructor(wire: Wire, onError: (error: ServerError) => void) {
    this.#wire = wire;
    this.#onError = onError;
  }

  /** Whether the open transaction is one that `wrap` has put around a statement. */
  get wrapping(): boolean {
    return this.#wrapping && this.status !== 'I';
  }

  get inCallersTransaction(): boolean {
    return this.status !== 'I' && !this.#wrapping;
  }

  *learnStatus(): Steps {
    if (!this.status) yield* this.ask('');
  }

  /** Behind a pooler, only a transaction keeps a limit and its statement on the same server connection. */
  *wrap(): Steps<ServerError | undefined> {
    this.#wrapping = true;
    return (yield* this.ask('BEGIN')).error;
  }

  /** Ends what `wrap` began, as the server would have ended the statement's own transaction. */
  *unwrap({ adopted }: { adopted: boolean }): Steps {
    if (this.wrapping && !adopted) {
      if (this.status === 'T') yield* this.ask('COMMIT');
      yield* this.rollBack();
    }
    this.#wrapping = false;
  }

  *rollBack(): Steps {
    yield* this.learnStatus();
    // A very short limit can stop the first attempt, which aborts the transaction and so ends that limit.
    for (let attempt = 0; attempt < 2 && this.status !== 'I'; attempt++) yield* this.ask('ROLLBACK');
    if (this.status !== 'I') this.abandon(new Error('the connection was closed, since it could not be rolled back'));
  }

  /** Better no connection than one that passes a limit or a transaction to its next user. */
  abandon(error: Error): void {
    this.#wire.stream.destroy(error);
  }

  *ask(sql: string): Steps<Reply> {
    const reply: Reply = { values: [] };
    const ignore = (): void => {};
    yield {
      submit: (wire) => void wire.query(sql),
      handleDataRow: ({ fields }) => void reply.values.push(String(fields[0])),
      handleError: (error) => this.#onError((reply.error = error)),
      handleRowDescription: ignore,
      handleCommandComplete: ignore,
      handleEmptyQuery: ignore,
      handleReadyForQuery: ignore,
    };
    return reply;
  }
}
