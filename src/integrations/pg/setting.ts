import { QUERY_CANCELED, type ServerError } from './driver.ts';
import type { Reply, Session, Steps } from './session.ts';

/** A value of ours that the setting has, or may get back through a rollback. */
interface Debt {
  ms: number;
  ownMs: number;
  /** The session had no value of its own. Setting `ownMs` would give it one, and so hide later changes on the server. */
  inherited: boolean;
  /** It ends with the transaction. */
  local: boolean;
  /** A rollback could bring it back, so it is looked for until the transaction ends. */
  lasting: boolean;
}

const SHOW = 'SHOW statement_timeout';
const READ_SOURCE = "SELECT source FROM pg_catalog.pg_settings WHERE name = 'statement_timeout'";
const MAY_CHANGE_IT = /statement_timeout|set_config|\b(?:reset|discard)\b/i;

const UNITS: Record<string, number> = { ms: 1, s: 1000, min: 60_000, h: 3_600_000, d: 86_400_000 };

function readMs(shown = '0'): number {
  return parseInt(shown, 10) * (UNITS[shown.replace(/^\d+/, '')] ?? 1);
}

/**
 * One connection's `statement_timeout`. In a transaction it is read with SHOW and written with SET, because a SELECT would
 * fix the snapshot, after which SET TRANSACTION fails.
 */
export class TimeoutSetting {
  readonly #session: Session;
  #debts: Debt[] = [];
  /** Whether the session has set a value of its own. Kept, because `pg_settings` is slow to read. */
  #chosen: boolean | undefined;
  /** Whether the user may have changed the setting since the oldest debt was made. */
  #touched = false;

  constructor(session: Session) {
    this.#session = session;
  }

  get owing(): boolean {
    return this.#debts.length > 0;
  }

  /** Must be told of each text that the user sends. */
  notice(sql: string): void {
    if (!MAY_CHANGE_IT.test(sql)) return;
    this.#chosen = undefined;
    this.#touched = true;
  }

  /** Sets the limit for `sql`. Gives whether it stands, which it does not if the user's own is smaller. */
  *impose(ms: number, sql: string): Steps<boolean | ServerError> {
    const local = this.#session.status === 'T';
    const { values, error } = yield* local ? this.#swap(ms) : this.#setOnSession(ms);
    if (error) return error;
    const ownMs = readMs(values[0]);
    const stands = ownMs === 0 || ms < ownMs;
    const lasting = stands && (!local || /savepoint/i.test(sql));
    this.#touched &&= this.owing;
    this.#debts.push({ ms, ownMs, inherited: !local && !this.#chosen, local, lasting });
    return stands || ((yield* this.lift()) ?? false);
  }

  /** Puts back the user's value. Gives the error, if trying to has aborted the transaction. */
  *lift(): Steps<ServerError | undefined> {
    const session = this.#session;
    let error: ServerError | undefined;
    if (session.status === 'I') this.#debts = this.#debts.filter((debt) => !debt.local);
    // A failed transaction takes no SET; the rollback that must follow undoes a local one.
    while (this.owing && session.status !== 'E') {
      error = yield* this.#putBack();
      // A very short limit can stop the statement that lifts it.
      if (error?.code === QUERY_CANCELED) continue;
      if (error) session.abandon(error);
      break;
    }
    this.#debts = session.status === 'I' ? [] : this.#debts.filter((debt) => debt.lasting);
    return session.status === 'E' ? error : undefined;
  }

  *#setOnSession(ms: number): Steps<Reply> {
    const session = this.#session;
    this.#chosen ??= (yield* session.ask(READ_SOURCE)).values[0] === 'session';
    const reply = yield* session.ask(`${SHOW}; RESET statement_timeout; ${SHOW}; SET statement_timeout = ${ms}`);
    // A function may have set a value since the source was read.
    this.#chosen ||= !reply.error && reply.values[0] !== reply.values[1];
    return reply;
  }

  *#putBack(): Steps<ServerError | undefined> {
    // Looking and setting at once saves a round trip, but would turn the user's RESET into a SET.
    const assumed = this.#touched ? undefined : this.#debts.at(-1);
    const { values, error } = yield* assumed ? this.#repay(assumed) : this.#session.ask(SHOW);
    if (error) return error;
    const shownMs = readMs(values[0]);
    const debt = this.#debts.findLast(({ ms }) => ms === shownMs);
    if (debt) return debt === assumed ? undefined : (yield* this.#repay(debt)).error;
    // A value that is none of ours is the user's, and stays.
    return assumed && shownMs !== assumed.ownMs ? (yield* this.#swap(shownMs)).error : undefined;
  }

  #repay({ inherited, ownMs }: Debt): Steps<Reply> {
    return this.#swap(inherited ? 'DEFAULT' : ownMs);
  }

  #swap(value: number | 'DEFAULT'): Steps<Reply> {
    const scope = this.#session.status === 'T' ? 'LOCAL ' : '';
    return this.#session.ask(`${SHOW}; SET ${scope}statement_timeout = ${value}`);
  }
}
