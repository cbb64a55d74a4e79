// The parts of pg that the patch relies on. Its own typings leave most of them out.
import type { EventEmitter } from 'node:events';
import type { Pooled, Receiver } from '../sql/pools.ts';

/** Idle, in a transaction, or in one that has failed. */
export type TransactionStatus = 'I' | 'T' | 'E';

export interface ServerError extends Error {
  code?: string;
  /** Only an error that the server sent has one. */
  severity?: string;
}

export interface Wire extends EventEmitter {
  stream: { destroy(error?: Error): void };
  parsedStatements: Record<string, string | undefined>;
  query(text: string): void;
  sync(): void;
}

/** What a client queues: a query, a cursor or a stream. */
export interface Submittable {
  text?: unknown;
  name?: string;
  /** What a stream reads from. */
  cursor?: Submittable;
  close?(...args: unknown[]): unknown;
  /** Set on a query that fetches in pages. */
  rows?: number;
  submit(wire: Wire): unknown;
  handleError(error: ServerError, wire: Wire): void;
  handleReadyForQuery(wire: Wire): void;
  handleRowDescription?(message: unknown): void;
  handleDataRow?(message: { fields: unknown[] }): void;
  handleCommandComplete?(message: { text: string }, wire: Wire): void;
  handleEmptyQuery?(wire: Wire): void;
  handlePortalSuspended?(wire: Wire): void;
}

export interface Client extends EventEmitter {
  connection: Wire;
  readyForQuery?: boolean;
  pipeline?: boolean;
  _ending: boolean;
  _queryQueue?: Submittable[];
  /** The queue's name in older versions. */
  queryQueue: Submittable[];
  /** In pipeline mode, what has been sent and waits for its answer. */
  _sentQueryQueue?: Submittable[];
  /** Sends the next in the queue, if the server is ready. Called after each addition and each answer. */
  _pulseQueryQueue(): void;
  getTransactionStatus?(): TransactionStatus | null;
}

export interface Pool extends EventEmitter {
  Client: { new (): Client; prototype: object };
  _clients: Client[];
  _pulseQueue(): void;
  connect(receive?: Receiver<Pooled>): unknown;
  query(...args: unknown[]): unknown;
}

/** The code for a statement that was cancelled, at a limit or by request. */
export const QUERY_CANCELED = '57014';

export function queueOf(client: Client): Submittable[] {
  return client._queryQueue ?? client.queryQueue;
}

/** The statement in the first argument of `query`; empty if it does not show. */
export function textOf(argument: unknown, wire?: Wire): string {
  if (typeof argument === 'string') return argument;
  const query = argument as Submittable | null | undefined;
  const text = query?.text ?? query?.cursor?.text ?? wire?.parsedStatements[query?.name ?? ''];
  return typeof text === 'string' ? text : '';
}
