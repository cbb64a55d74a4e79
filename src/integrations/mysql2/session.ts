import type { Allowance } from '../sql/allowance.ts';
import { firstWord, mayHoldSeveral } from '../sql/keywords.ts';
import { mariadb, mysql, type Dialect } from './dialects.ts';
import type { Command, Connection, Packet, ServerError } from './driver.ts';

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
  /** The driver's own exchange, unless the deadline has passed by now. */
  send(): Steps;
  fail(error: Error): void;
}

function maySetLimit(sql: string): boolean {
  if (!/max_(?:statement|execution)_time/i.test(sql)) return false;
  return firstWord(sql, 'mysql').text === 'SET' || mayHoldSeveral(sql, 'mysql');
}

/** Gives the server the limits of one connection's statements. */
export class Session {
  readonly #connection: Connection;
  /** The session's own limit, in the server's unit; 0 for none. A statement's limit would override it, even a longer one. */
  #own: number | undefined;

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
    yield* sending.allowance.limited ? this.#runLimited(sql, sending) : sending.send();
    if (maySetLimit(sql)) this.forgetOwnLimit();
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

    for (const key of ['sql', '_formattedSql', '_sqlForOtherMode'] as const) {
      const text = command[key];
      if (text) command[key] = dialect.findSlot(text)?.fill(ms) ?? text;
    }
    yield* sending.send();
  }

  *#runWithVariable(ms: number, own: number, sending: Sending): Steps {
    const { variable, msPerUnit, errno } = this.dialect;
    const { error } = yield* this.#ask(`SET SESSION ${variable} = ${ms / msPerUnit}`);
    if (error) sending.fail(error);
    else yield* sending.send();

    let reply: Reply;
    // A very short limit can stop the statement that lifts it.
    do reply = yield* this.#ask(`SET SESSION ${variable} = ${own}`);
    while (reply.error?.errno === errno);
    // Better no connection than one that passes a limit to its next user.
    if (reply.error && !error) this.#connection._handleFatalError(reply.error);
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
