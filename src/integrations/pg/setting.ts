import { QUERY_CANCELED, type ServerError, type Submittable, type TransactionStatus, type Wire } from './driver.ts';

/** Each value is sent, and the generator goes on when the server is ready again. */
export type Steps<T = void> = Generator<Submittable, T, void>;

interface Reply {
  /** What `SHOW statement_timeout` said. */
  shownMs: number;
  error?: ServerError;
}

/** A value of ours that the setting has, or may get back through a rollback. */
interface Debt {
  ms: number;
  ownMs: number;
  /** It ends with the transaction. */
  local: boolean;
  /** A rollback could bring it back, so it is looked for until the transaction ends. */
  lasting: boolean;
}

const UNITS: Record<string, number> = { ms: 1, s: 1000, min: 60_000, h: 3_600_000, d: 86_400_000 };

function readMs(shown: string): number {
  return parseInt(shown, 10) * (UNITS[shown.replace(/^\d+/, '')] ?? 1);
}

/**
 * One connection's `statement_timeout`. It is read with SHOW and written with SET, because a SELECT would fix the
 * transaction's snapshot, after which SET TRANSACTION fails.
 */
export class TimeoutSetting {
  /** Unknown until the server has answered once. */
  status: TransactionStatus | undefined;
  readonly #wire: Wire;
  readonly #onBreak: () => void;
  #debts: Debt[] = [];

  /** `onBreak` is called at an error after which the server may never be ready again. */
  constructor(wire: Wire, onBreak: () => void) {
    this.#wire = wire;
    this.#onBreak = onBreak;
  }

  get owing(): boolean {
    return this.#debts.length > 0;
  }

  *learnStatus(): Steps {
    if (!this.status) yield* this.#ask('');
  }

  /** Sets the limit for `sql`. Gives whether it stands, which it does not if the user's own is smaller. */
  *impose(ms: number, sql: string): Steps<boolean | ServerError> {
    const local = this.status === 'T';
    const { shownMs: ownMs, error } = yield* this.#swap(ms);
    if (error) return error;
    const stands = ownMs === 0 || ms < ownMs;
    this.#debts.push({ ms, ownMs, local, lasting: stands && (!local || /savepoint/i.test(sql)) });
    return stands || ((yield* this.lift()) ?? false);
  }

  /** Puts back the user's value. Gives the error, if trying to has aborted the transaction. */
  *lift(): Steps<ServerError | undefined> {
    let error: ServerError | undefined;
    if (this.status === 'I') this.#debts = this.#debts.filter((debt) => !debt.local);
    // A failed transaction takes no SET; the rollback that must follow undoes a local one.
    while (this.owing && this.status !== 'E') {
      error = yield* this.#putBack();
      // A very short limit can stop the statement that lifts it.
      if (error?.code === QUERY_CANCELED) continue;
      // Better no connection than one that passes a limit to its next user.
      if (error) this.#wire.stream.destroy(error);
      break;
    }
    this.#debts = this.status === 'I' ? [] : this.#debts.filter((debt) => debt.lasting);
    return this.status === 'E' ? error : undefined;
  }

  *#putBack(): Steps<ServerError | undefined> {
    const { ownMs } = this.#debts.at(-1)!;
    const { shownMs, error } = yield* this.#swap(ownMs);
    if (error) return error;
    // A value that is none of ours was set by the statement itself, and stays.
    const wantedMs = this.#debts.findLast((debt) => debt.ms === shownMs)?.ownMs ?? shownMs;
    return wantedMs === ownMs ? undefined : (yield* this.#swap(wantedMs)).error;
  }

  #swap(ms: number): Steps<Reply> {
    return this.#ask(`SHOW statement_timeout; SET ${this.status === 'T' ? 'LOCAL ' : ''}statement_timeout = ${ms}`);
  }

  *#ask(sql: string): Steps<Reply> {
    const reply: Reply = { shownMs: 0 };
    const ignore = (): void => {};
    yield {
      submit: (wire) => void wire.query(sql),
      handleDataRow: ({ fields }) => void (reply.shownMs = readMs(String(fields[0]))),
      handleError: (error) => {
        reply.error = error;
        if (error.code !== QUERY_CANCELED) this.#onBreak();
      },
      handleRowDescription: ignore,
      handleCommandComplete: ignore,
      handleEmptyQuery: ignore,
      handleReadyForQuery: ignore,
    };
    return reply;
  }
}
