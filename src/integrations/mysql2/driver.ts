// The parts of mysql2 that the patch relies on. Its own typings leave most of them out.
import type { EventEmitter } from 'node:events';
import type { Pooled, Receiver } from '../sql/pools.ts';
import type { Syntax } from '../sql/tokens.ts';

export interface Packet {
  isError(): boolean;
}

export interface ServerError extends Error {
  errno?: number;
  sqlState?: string;
}

/** One exchange with the server. A connection runs its commands in turn. */
export interface Command extends EventEmitter {
  /** Starts the command, or gives it a packet. Returns whether it has ended. */
  execute(packet: Packet | undefined, connection: Connection): boolean;
  onResult?: (error: Error | null, ...results: unknown[]) => void;
  /** A text query's statement. */
  sql?: string;
  /** A queued query is formatted for both escaping modes; `sql` is swapped at the start if it is still this text. */
  _formattedSql?: string | null;
  _sqlForOtherMode?: string | null;
  /** What a prepare command prepares. */
  query?: string;
  /** What an execute command runs, once that is prepared. */
  statement?: { query: string };
}

export interface Connection extends EventEmitter {
  constructor: { createQuery(options: object, values: undefined, callback: undefined, config: object): Command };
  config: { multipleStatements?: boolean; pipelining?: number; noBackslashEscapes?: boolean };
  /** The flags of the server's last answer. Not every version keeps them. */
  serverStatus?: number;
  _handshakePacket?: { serverVersion: string };
  _command?: Command | null;
  _canPipeline?(command: Command): boolean;
  addCommand(command: Command): Command;
  execute(...args: unknown[]): Command;
  _handleFatalError(error: Error): void;
}

export interface Pool extends EventEmitter {
  config: { connectionConfig: Connection['config'] };
  _allConnections: { length: number; get(index: number): Connection };
  getConnection(receive: Receiver<Pooled>): void;
  query(...args: unknown[]): unknown;
  execute(...args: unknown[]): unknown;
}

/** The statement in the first argument of `query` or `execute`. */
export function textOf(argument: unknown): string {
  const text = typeof argument === 'string' ? argument : (argument as { sql?: unknown } | null | undefined)?.sql;
  return typeof text === 'string' ? text : '';
}

const NO_BACKSLASH_ESCAPES = 512;

export function syntaxOf({ config, serverStatus = 0 }: Pick<Connection, 'config' | 'serverStatus'>): Syntax {
  const backslashEscapes = !config.noBackslashEscapes && !(serverStatus & NO_BACKSLASH_ESCAPES);
  return { lexicon: 'mysql', several: !!config.multipleStatements, backslashEscapes };
}

/** Changes the statement of a text query, in each of the forms that the driver keeps. */
export function rewrite(command: Command, change: (sql: string) => string): void {
  for (const key of ['sql', '_formattedSql', '_sqlForOtherMode'] as const) {
    const text = command[key];
    if (text) command[key] = change(text);
  }
}

export function sqlOf(command: Command): string {
  return textOf(command.statement?.query ?? command.sql ?? command.query);
}
