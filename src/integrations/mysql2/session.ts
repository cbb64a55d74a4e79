import type { Allowance } from '../sql/allowance.ts';
import { CommitRetryGuard } from '../sql/commit-retry.ts';
import { readEffect } from '../sql/effects.ts';
import { firstWord, mayHoldSeveral } from '../sql/keywords.ts';
import { mariadb, mysql, type Dialect } from './dialects.ts';
import { rewrite, syntaxOf, type Command, type Connection, type Packet, type ServerError } from './driver.ts';

/** Takes the packets of one exchange with the server, and says when it has ended. It is first called with none. */
export type Exchange = (packet: Packet | undefined) => boolean;
export type Steps<T = void> = Generator<Exchange, T, void>;

interface Reply {
  value?: unknown;
  error?: ServerError;
}

/** A statement on its way to the server. */
export interface Sending {
  command: Command;
  allowance: Allowance;
  /** Whether the server has stopped it at our limit. */
  readonly stopped: boolean;
  /** The driver's own exchange, unless the deadline has passed by now. */
  send(): Steps;
  fail(error: Error): void;
}

function maySetLimit(sql: string): boolean {
  if (!/max_(?:statement|execution)_time/i.test(sql)) return false;
  return firstWord(sql, 'mysql').text === 'SET' || mayHoldSeveral(sql, 'mysql');
}

/** Gives the server the limits of one connection's statements, and rolls back what a late one would leave open. */
export class Session {
  readonly #connection: Connection;
  /** The session's own limit, in the server's unit; 0 for none. A statement's limit would override it, even a longer one. */
  #own: number | undefined;
  readonly #retryGuard = new CommitRetryGuard();
  /** The XA transaction that we rolled back in the last statement's turn. */
  #rolledBackXid: string | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  get dialect(): Dialect {
    return /mariadb/i.test(this.#connection._handshakePacket?.serverVersion ?? '') ? mariadb : mysql;
  }

  forgetOwnLimit(): void {
    this.#own = undefined;
  }

  *run(sql: string, sending: Sending): Steps {
    const { allowance, command } = sending;
    const retry = this.#retryGuard.check(allowance);
    if (this.#repeatsOurRollback(sql)) rewrite(command, () => 'DO 0');
    this.#rolledBackXid = undefined;
    const refusal = allowance.refusal() ?? retry;
    if (refusal) return yield* this.refuse(sending, refusal);

    const { closes, mayBegin, xid } = allowance.effect;
    const foundNoTransaction = mayBegin && allowance.limited && (yield* this.#isOutsideTransaction());
    yield* allowance.limited ? this.#runLimited(sql, sending) : sending.send();
    // Its caller knows of no transaction now, so the connection's next user would commit what is left.
    if (sending.stopped && (closes || foundNoTransaction)) yield* this.#rollBack(xid);
    if (maySetLimit(sql)) this.forgetOwnLimit();
  }

  /** Fails a statement whose turn has come. */
  *refuse(sending: Sending, error: Error): Steps {
    const { closes, xid } = sending.allowance.effect;
    if (closes) {
      yield* this.#rollBack(xid);
      this.#retryGuard.arm(error);
    }
    sending.fail(error);
  }

  /** Unlike a second `ROLLBACK`, a second `XA ROLLBACK` fails, and would hide the `TimeoutError` from its caller. */
  #repeatsOurRollback(sql: string): boolean {
    if (!this.#rolledBackXid) return false;
    const { exempt, closes, several, xid } = readEffect(sql, syntaxOf(this.#connection));
    return exempt && closes && !several && xid === this.#rolledBackXid;
  }

  /** MySQL cannot tell, but neither does it stop a statement that comes after a `BEGIN` in the same text. */
  *#isOutsideTransaction(): Steps<boolean> {
    return this.dialect === mariadb && (yield* this.#ask('SELECT @@in_transaction')).value === '0';
  }

  *#rollBack(xid: string | undefined): Steps {
    for (const sql of xid ? [`XA END ${xid}`, `XA ROLLBACK ${xid}`] : ['ROLLBACK']) {
      const { error } = yield* this.#insist(sql);
      // An XA error says that this step does not apply. After any other, only closing the connection rolls back.
      if (error && !error.sqlState?.startsWith('XA')) return this.#connection._handleFatalError(error);
    }
    this.#rolledBackXid = xid;
  }

  *#runLimited(sql: string, sending: Sending): Steps {
    const { dialect } = this;
    const { command, allowance } = sending;
    const slot = dialect.findSlot(sql);
    // `SET STATEMENT` reaches only the first of several statements.
    const several =
      dialect === mariadb &&
      !!this.#connection.config.multipleStatements &&
      mayHoldSeveral(sql, 'mysql') &&
      !maySetLimit(sql);
    if (!slot && !several) return yield* sending.send();

    if (this.#own === undefined) {
      const { value, error } = yield* this.#ask(`SELECT @@${dialect.variable}`);
      // A proxy or an old server may not know the variable; then it sets no limit.
      if (error?.errno !== dialect.errno) this.#own = Number(value) || 0;
    }
    if (!allowance.limited || this.#own === undefined) return yield* sending.send();
    const ms = allowance.grant();
    // A prepared statement's text is fixed, and its own limit overrides the variable.
    const overridden = command.statement && slot?.ownMs !== undefined;
    if (overridden || (slot?.ownMs ?? (this.#own * dialect.msPerUnit || Infinity)) <= ms) {
      allowance.withdraw();
      return yield* sending.send();
    }
    if (command.statement || several) return yield* this.#runWithVariable(ms, this.#own, sending);

    rewrite(command, (text) => dialect.findSlot(text)?.fill(ms) ?? text);
    yield* sending.send();
  }

  *#runWithVariable(ms: number, own: number, sending: Sending): Steps {
    const { variable, msPerUnit } = this.dialect;
    const { error } = yield* this.#ask(`SET SESSION ${variable} = ${ms / msPerUnit}`);
    if (error) yield* this.refuse(sending, error);
    else yield* sending.send();

    const reply = yield* this.#insist(`SET SESSION ${variable} = ${own}`);
    // Better no connection than one that passes a limit to its next user.
    if (reply.error && !error) this.#connection._handleFatalError(reply.error);
  }

  /** A very short limit can stop the statements that clean up after it. */
  *#insist(sql: string): Steps<Reply> {
    let reply: Reply;
    do reply = yield* this.#ask(sql);
    while (reply.error?.errno === this.dialect.errno);
    return reply;
  }

  *#ask(sql: string): Steps<Reply> {
    const connection = this.#connection;
    const typeCast = (field: { string(): string | null }): string | null => field.string();
    const options = { sql, rowsAsArray: true, nestTables: false, typeCast };
    const query = connection.constructor.createQuery(options, undefined, undefined, connection.config);
    const reply: Reply = {};
    query.on('result', (row: unknown[]) => (reply.value = row[0]));
    query.on('error', (error: ServerError) => (reply.error = error));
    yield (packet) => query.execute(packet, connection);
    return reply;
  }
}
