// Reaches a thread through the inspector, which interrupts it even inside a regular expression, but not in a native call.
import type { Session } from 'node:inspector';
import { chores, type Alarm } from '../../base/alarms.ts';
import { isAnyThreadEnding } from '../../base/ending-threads.ts';
import { isPausing } from '../../base/pausing-threads.ts';
import { now } from '../../base/time.ts';
import { cutExpression, STACK_EXPRESSION } from '../../pipe/messages.ts';

/** A connected session makes V8 retain what the program logs, so it does not stay for good. */
const LINGER_MS = 2000;
/** How often a lingering session looks for a thread that it holds paused. */
const LOOK_MS = 5;
/** Under a stream of kills, some thread is always ending. A trace and a cut must still come in time. */
const LONGEST_WAIT_MS = 50;

export type Send = (method: string, params?: object) => void;

interface Answer {
  id: number;
  result?: { result?: { value?: string } };
}

interface Listener {
  attached(send: Send): void;
  answered?(answer: Answer): void;
  failed?(): void;
}

interface Caller {
  threadId: number | undefined;
  listener: Listener;
  asked: Set<number>;
}

/**
 * One session for all threads, kept for as long as expiries keep coming. Node crashes if a thread ends just as a new session is
 * told of it, so sessions are opened seldom, and not while one of our threads is ending.
 */
class Switchboard {
  static #open: Switchboard | undefined;
  static #waitsUntil = -Infinity;
  readonly #session: Session;
  /** The inspector's name for each thread, by its id. */
  readonly #lines = new Map<number, string>();
  readonly #callers = new Set<Caller>();
  #lastId = 0;
  #usedAt = now();

  static mustWait(): boolean {
    if (Switchboard.#open || !isAnyThreadEnding()) return false;
    if (now() > Switchboard.#waitsUntil + LINGER_MS) Switchboard.#waitsUntil = now() + LONGEST_WAIT_MS;
    return now() < Switchboard.#waitsUntil;
  }

  static get(): Switchboard | undefined {
    try {
      return (Switchboard.#open ??= new Switchboard());
    } catch {
      return undefined;
    }
  }

  private constructor() {
    const session = (this.#session = new (process.getBuiltinModule('node:inspector').Session)());
    session.connect();
    session.on('NodeWorker.attachedToWorker', ({ params: { sessionId, workerInfo } }) => {
      const threadId = Number(/^\[worker (\d+)\]/.exec(workerInfo.title)?.[1]);
      this.#lines.set(threadId, sessionId);
      for (const caller of this.#callers) if (caller.threadId === threadId) this.#putThrough(caller, sessionId);
    });
    session.on('NodeWorker.detachedFromWorker', ({ params: { sessionId } }) => {
      for (const [threadId, line] of this.#lines) if (line === sessionId) this.#lines.delete(threadId);
    });
    session.on('NodeWorker.receivedMessageFromWorker', ({ params }) => {
      const answer = JSON.parse(params.message) as Answer;
      for (const { asked, listener } of this.#callers) if (asked.delete(answer.id)) listener.answered?.(answer);
    });
    let failure = null as Error | null;
    session.post('NodeWorker.enable', { waitForDebuggerOnStart: false }, (error) => (failure = error));
    if (failure) {
      session.disconnect();
      throw failure;
    }
    this.#linger();
  }

  attach(threadId: number | undefined, listener: Listener): () => void {
    const caller: Caller = { threadId, listener, asked: new Set() };
    const line = this.#lines.get(threadId ?? -1);
    this.#callers.add(caller);
    if (line !== undefined) this.#putThrough(caller, line);
    return () => {
      if (this.#callers.delete(caller)) this.#usedAt = now();
    };
  }

  #linger(): void {
    chores.after(LOOK_MS, () => {
      const isUnwanted = now() > this.#usedAt + LINGER_MS || [...this.#lines.keys()].some(isPausing);
      if (isUnwanted && this.#callers.size === 0) this.#close();
      else this.#linger();
    });
  }

  #putThrough({ listener, asked }: Caller, sessionId: string): void {
    listener.attached((method, params) => {
      const id = ++this.#lastId;
      asked.add(id);
      const message = JSON.stringify({ id, method, params });
      this.#session.post('NodeWorker.sendMessageToWorker', { sessionId, message });
    });
  }

  #close(): void {
    Switchboard.#open = undefined;
    Switchboard.#waitsUntil = -Infinity;
    // Disconnecting alone would leave it attached to each thread for the rest of that thread's life.
    for (const sessionId of [...this.#lines.values()]) this.#session.post('NodeWorker.detach', { sessionId });
    this.#session.disconnect();
  }
}

/**
 * Only the main thread can do this; in any other, `failed` is called. Returns a function that stops listening; or `undefined`
 * if it must be tried again in a moment.
 */
export function tryAttachToThread(threadId: number | undefined, listener: Listener): (() => void) | undefined {
  if (Switchboard.mustWait()) return undefined;
  const switchboard = Switchboard.get();
  if (switchboard) return switchboard.attach(threadId, listener);
  listener.failed?.();
  return () => undefined;
}

/** Asks a thread where it is. Returns a function that gives up. */
export function traceThread(threadId: number | undefined, done: (stack: string) => void): () => void {
  const listener: Listener = {
    attached: (send) => send('Runtime.evaluate', { expression: STACK_EXPRESSION, silent: true }),
    answered: ({ result }) => done(result?.result?.value ?? ''),
    failed: () => done(''),
  };
  let detach: (() => void) | undefined;
  let retry: Alarm | undefined;
  const attach = (): void => {
    detach = tryAttachToThread(threadId, listener);
    if (!detach) retry = chores.after(1, attach);
  };
  attach();
  return () => (detach ? detach() : chores.cancel(retry));
}

/** Asks a thread to cut its block off, if it can be reached just now. It is asked again until it reports that it has. */
export function cutThread(threadId: number | undefined, call: number): void {
  const detach = tryAttachToThread(threadId, {
    attached: (send) => send('Runtime.evaluate', { expression: cutExpression(call), silent: true }),
  });
  detach?.();
}
