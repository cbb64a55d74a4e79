import { clearDeadlines } from '../../index.ts';
import type { Allowance } from '../sql/allowance.ts';
import { firstWord } from '../sql/keywords.ts';
import { replaceMethod } from '../sql/patches.ts';
import { sqlOf, type Command, type Connection, type ServerError } from './driver.ts';
import type { Exchange, Sending, Session, Steps } from './session.ts';

/** `'lead-in'` is the prepare command that `execute` queues before its own. They share one allowance and one answer. */
export type Role = 'query' | 'execute' | 'prepare' | 'lead-in';

export interface Surroundings {
  connection: Connection;
  session: Session;
  allowance: Allowance;
  role: Role;
  clearOnCommit: boolean;
  leadIn: Statement | undefined;
}

/** Stopped at a limit, these functions return as if they had finished. */
function hidesInterruption(sql: string): boolean {
  return /\b(?:sleep|benchmark)\s*\(/i.test(sql) && ['SELECT', 'DO'].includes(firstWord(sql, 'mysql').text);
}

/**
 * Takes over one command. To the connection it is still one command, whatever is sent before and after it, so nothing can
 * come between a limit and its lifting.
 */
export class Statement implements Sending {
  readonly command: Command;
  readonly allowance: Allowance;
  stopped = false;
  readonly #around: Surroundings;
  readonly #exchange: Exchange;
  readonly #callback: Command['onResult'];
  /** As the caller wrote it, without our limit. */
  readonly #sql: string;
  /** `'answered'`: the caller has had its result or error, or that of the command which shares its answer. */
  #state: 'waiting' | 'sent' | 'answered' = 'waiting';

  constructor(command: Command, around: Surroundings) {
    const { allowance, connection, role } = around;
    this.command = command;
    this.allowance = allowance;
    this.#around = around;
    this.#callback = command.onResult;
    this.#sql = role === 'prepare' || role === 'lead-in' ? '' : sqlOf(command);
    const execute = command.execute.bind(command);
    this.#exchange = (packet) => execute(packet, connection);
    this.#takeTurn();
    this.#takeAnswer();

    if (role === 'lead-in') return;
    const refusal = allowance.earlyRefusal();
    if (refusal) this.fail(refusal);
    else allowance.wait((error) => this.#state === 'waiting' && this.fail(error));
  }

  *send(): Steps {
    const { role, session } = this.#around;
    const refusal = role === 'prepare' || role === 'lead-in' ? this.allowance.earlyRefusal() : this.allowance.refusal();
    if (refusal) return yield* session.refuse(this, refusal);
    if (this.#state !== 'waiting') return;
    this.#state = 'sent';
    let commits = this.#around.clearOnCommit && firstWord(this.#sql, 'mysql').text === 'COMMIT';
    yield (packet) => {
      if (packet && commits) {
        commits = false;
        if (!packet.isError()) clearDeadlines();
      }
      return this.#exchange(packet);
    };
  }

  /** Answers in the server's place. Never at once: the caller has yet to add its listeners. */
  fail(error: Error): void {
    if (this.#state !== 'waiting') return;
    const { command } = this;
    const { leadIn, role } = this.#around;
    this.#state = 'answered';
    if (leadIn) leadIn.#state = 'answered';
    if (role === 'lead-in') return;
    process.nextTick(() => {
      if (this.#callback) this.#callback(error);
      else command.emit('error', error);
      command.emit('end');
    });
  }

  *#steps(): Steps {
    const { role, session } = this.#around;
    if (role === 'lead-in') return yield* this.send();
    this.allowance.stopWaiting();
    if (this.#state !== 'waiting') return;
    // The driver has reported that preparing failed, and has made this command one that sends nothing.
    if (role === 'execute' && Object.hasOwn(this.command, 'start')) return yield this.#exchange;
    yield* role === 'prepare' ? this.send() : session.run(this.#sql, this);
  }

  #takeTurn(): void {
    const steps = this.#steps();
    let exchange: Exchange | undefined;
    const advance: Exchange = (packet) => {
      while (!exchange || exchange(packet)) {
        const step = steps.next();
        if (step.done) return true;
        exchange = step.value;
        packet = undefined;
      }
      return false;
    };
    this.command.execute = (packet) => this.allowance.inCallerContext(() => advance(packet));
  }

  #takeAnswer(): void {
    const { command, allowance } = this;
    const callback = this.#callback;
    if (callback) {
      command.onResult = (error, ...results) => {
        // A connection that breaks tells every command that it holds, answered or not.
        if (!this.#claimAnswer()) return;
        const failure = this.#failure(error);
        allowance.inCallerContext(() => (failure === error ? callback(error, ...results) : callback(failure)));
      };
      return;
    }
    replaceMethod(command, 'emit', (emit) => (event, ...args) => {
      if ((event !== 'error' && event !== 'end') || !this.#claimAnswer()) return emit(event, ...args);
      const failure = this.#failure(event === 'error' ? (args[0] as Error) : null);
      if (event === 'error') return emit(event, failure);
      if (failure) emit('error', failure);
      return emit(event);
    });
  }

  #claimAnswer(): boolean {
    if (this.#state === 'answered') return false;
    this.#state = 'answered';
    if (this.#around.role !== 'lead-in') this.allowance.stopWaiting();
    return true;
  }

  #failure(error: ServerError | null): Error | null {
    if (!this.allowance.spent) return error;
    if (error) {
      this.stopped = error.errno === this.#around.session.dialect.errno;
      return this.stopped ? this.allowance.expiry(error) : error;
    }
    // The rest of the text has run, so if that has begun or ended a transaction, the caller must not be told otherwise.
    const { closes, mayBegin } = this.allowance.effect;
    return !closes && !mayBegin && hidesInterruption(this.#sql) ? this.allowance.expiry() : null;
  }
}
