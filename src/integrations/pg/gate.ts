import { CommitRetryGuard } from '../sql/commit-retry.ts';
import { isClaimed, Patches, replaceMethod, type Claim, type Undo } from '../sql/patches.ts';
import { shieldSharedEvents } from '../sql/shared-events.ts';
import {
  QUERY_CANCELED,
  queueOf,
  textOf,
  type Client,
  type ServerError,
  type Submittable,
  type TransactionStatus,
} from './driver.ts';
import { Session, type Steps } from './session.ts';
import { TimeoutSetting } from './setting.ts';
import { Statement } from './statement.ts';
import { isWrappable } from './wrappable.ts';

/** The statement that lifts a limit runs under it, and needs a moment. */
const LEAST_MS = 10;

/** A statement's turn: the limit is set, the statement runs, the limit is lifted. */
interface Turn {
  statement: Statement | undefined;
  steps: Steps<ServerError | undefined>;
}

const gates = new WeakMap<Client, Gate>();

/**
 * Decides what a client sends next. Statements stay in the client's own queue until then, so the client still reads their
 * arguments, and fails them if the connection ends.
 */
class Gate {
  claims: ReadonlySet<Claim>;
  readonly #client: Client;
  readonly #session: Session;
  readonly #setting: TimeoutSetting;
  readonly #retryGuard = new CommitRetryGuard();
  readonly #statements = new Map<Submittable, Statement>();
  /** Queued before the patch, under deadlines that are not known. */
  readonly #earlier: WeakSet<Submittable>;
  readonly #undos: Undo[];
  #turn: Turn | undefined;

  constructor(client: Client, claims: ReadonlySet<Claim>) {
    const wire = client.connection;
    this.claims = claims;
    this.#client = client;
    this.#earlier = new WeakSet(queueOf(client));
    this.#session = new Session(wire, (error) => {
      if (error.code !== QUERY_CANCELED || this.#session.wrapping) this.#answerNow(error);
    });
    this.#session.status = client.getTransactionStatus?.() ?? undefined;
    this.#setting = new TimeoutSetting(this.#session);
    const note = ({ status }: { status: TransactionStatus }): void => void (this.#session.status = status);
    const onEnd = (): void => this.#answerNow();
    wire.prependListener('readyForQuery', note).prependListener('end', onEnd).prependListener('error', onEnd);
    this.#undos = [
      () => wire.removeListener('readyForQuery', note).removeListener('end', onEnd).removeListener('error', onEnd),
      shieldSharedEvents(client),
      replaceMethod(client, '_pulseQueryQueue', (pulse) => () => {
        this.#admit();
        this.#advance(pulse);
        this.closeIfDone();
      }),
    ];
  }

  /** After an undo the gate stays until it has lifted its last limit. */
  closeIfDone(): void {
    if (this.claims.size > 0 || this.#statements.size > 0 || this.#turn || this.#setting.owing) return;
    if (gates.get(this.#client) === this) gates.delete(this.#client);
    for (const undo of this.#undos.splice(0)) undo();
  }

  /** For a turn that may never end. A success is none while it waits for the commit of a transaction of ours. */
  #answerNow(error?: ServerError): void {
    this.#turn?.statement?.release(this.#session.wrapping ? (error ?? new Error('Connection terminated')) : undefined);
  }

  /** `query` pulses as soon as it has queued, so a new last entry belongs to the present async context. */
  #admit(): void {
    const query = queueOf(this.#client).at(-1);
    if (!query || this.#statements.has(query) || this.#earlier.has(query)) return;
    if (this.claims.size === 0) return void this.#earlier.add(query);
    const statement = new Statement(query, {
      wire: this.#client.connection,
      clearOnCommit: isClaimed(this.claims, 'clearOnCommit'),
      pooler: isClaimed(this.claims, 'pooler'),
      inTransaction: () => this.#session.inCallersTransaction,
      dequeue: () => this.#dequeue(query),
      onEnd: () => this.#statements.delete(query),
    });
    this.#statements.set(query, statement);
    const refusal = statement.allowance.earlyRefusal();
    if (refusal) statement.refuse(refusal);
    else statement.allowance.wait((error) => statement.refuse(error));
  }

  #dequeue(query: Submittable): boolean {
    const queue = queueOf(this.#client);
    const index = queue.indexOf(query);
    return index >= 0 && queue.splice(index, 1).length > 0;
  }

  #advance(pulse: () => void): void {
    const client = this.#client;
    const queue = queueOf(client);
    if (client.pipeline) {
      const isLimited = (query: Submittable): boolean => !!this.#statements.get(query)?.allowance.limited;
      if (!this.#turn && !this.#setting.owing && !this.#retryGuard.armed && !queue.some(isLimited)) {
        for (const query of queue) this.#setting.notice(textOf(query, client.connection));
        return pulse();
      }
      // A limit is for one statement, so the pipeline must run dry first.
      if (client._sentQueryQueue!.length > 0) return this.#pulseWith('_queryQueue', [], pulse);
    }
    // A client that is ending has closed its side of the socket, unless it lets its pipeline drain.
    if (client._ending && !client.pipeline) {
      if (client.readyForQuery) this.#answerNow();
      return;
    }
    while (client.readyForQuery) {
      if (!this.#turn && queue.length === 0) return pulse();
      const turn = (this.#turn ??= this.#nextTurn(queue[0]!));
      const step = turn.steps.next();
      if (!step.done) {
        queue.unshift(step.value);
        return client.pipeline ? this.#pulseWith('pipeline', false, pulse) : pulse();
      }
      this.#turn = undefined;
      turn.statement?.release(step.value);
    }
  }

  /** Keeps a pipelining client from sending its whole queue. */
  #pulseWith<K extends 'pipeline' | '_queryQueue'>(key: K, value: Client[K], pulse: () => void): void {
    const before = this.#client[key];
    this.#client[key] = value;
    try {
      pulse();
    } finally {
      this.#client[key] = before;
    }
  }

  #nextTurn(query: Submittable): Turn {
    const statement = this.#statements.get(query);
    return { statement, steps: this.#serve(query, statement) };
  }

  *#serve(query: Submittable, statement: Statement | undefined): Steps<ServerError | undefined> {
    const session = this.#session;
    if (statement) yield* this.#prepare(statement);
    const foundNoTransaction = !session.inCallersTransaction;
    this.#setting.notice(statement?.sql ?? textOf(query));
    // It may have left the queue meanwhile: refused, or at the driver's `query_timeout`.
    if (this.#dequeue(query)) yield query;
    // Its caller knows of no transaction now, so nobody else would end one.
    if (statement?.stopped && (foundNoTransaction || statement.allowance.effect.closes)) yield* session.rollBack();
    yield* session.unwrap({ adopted: !!statement?.began });
    return yield* this.#setting.lift();
  }

  /** Refuses the statement, or sets its limit. */
  *#prepare(statement: Statement): Steps {
    const { allowance } = statement;
    const { closes, mayBegin } = allowance.effect;
    const retry = this.#retryGuard.check(allowance);
    const error = allowance.refusal() ?? retry ?? (yield* this.#limit(statement)) ?? allowance.refusal();
    if (error && closes) {
      yield* this.#session.rollBack();
      this.#retryGuard.arm(error);
    }
    if (error) statement.refuse(error);
    allowance.stopWaiting();
    const { wrapping } = this.#session;
    if (this.#setting.owing || wrapping) statement.hold({ errorsToo: wrapping || closes || mayBegin });
  }

  *#limit({ allowance, sql, pooler }: Statement): Steps<ServerError | undefined> {
    const session = this.#session;
    // A commit is not cut short.
    if (!allowance.limited || !allowance.effect.works) return undefined;
    yield* session.learnStatus();
    if (pooler && session.status === 'I') {
      if (!allowance.effect.several && !isWrappable(sql)) return undefined;
      // The limit is sent apart from this, which may have to wait for one of the pooler's connections.
      const error = yield* session.wrap();
      if (error) return error;
    }
    // A failed transaction takes no SET, and refuses the statement too.
    if (session.status === 'E' || !allowance.limited) return undefined;
    const outcome = yield* this.#setting.impose(allowance.grant(LEAST_MS), sql);
    if (outcome !== true) allowance.withdraw();
    return typeof outcome === 'boolean' ? undefined : outcome;
  }
}

export const clientPatches = new Patches<Client>((client, claims) => {
  const gate = gates.get(client) ?? new Gate(client, claims);
  gate.claims = claims;
  gates.set(client, gate);
  return () => gate.closeIfDone();
});
