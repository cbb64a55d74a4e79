// Reaches a thread through the inspector, which interrupts it even inside a regular expression, but not in a native call.
import type { NodeWorker, Session } from 'node:inspector';
import { chores, type Alarm } from '../../base/alarms.ts';
import { cutExpression, STACK_EXPRESSION } from '../../pipe/messages.ts';

/** Attaching takes longer than a cut, but a connected session makes V8 retain what the program logs. */
const ATTACHED_MS = 2000;

type Send = (method: string, params?: object) => void;

interface Answer {
  id?: number;
  result?: { result?: { value?: string } };
}

/** Only the main thread can do this; in any other, `failed` is called. Returns a function that disconnects. */
export function attachToThread(
  threadId: number | undefined,
  listener: { attached(send: Send): void; answered?(answer: Answer): void; failed?(): void },
): () => void {
  let session: Session;
  try {
    session = new (process.getBuiltinModule('node:inspector').Session)();
    session.connect();
  } catch {
    listener.failed?.();
    return () => undefined;
  }
  let lastId = 0;
  session.on(
    'NodeWorker.attachedToWorker',
    ({ params: { sessionId, workerInfo } }: { params: NodeWorker.AttachedToWorkerEventDataType }) => {
      if (!workerInfo.title.startsWith(`[worker ${threadId}]`)) return;
      listener.attached((method, params) => {
        const message = JSON.stringify({ id: ++lastId, method, params });
        session.post('NodeWorker.sendMessageToWorker', { sessionId, message });
      });
    },
  );
  session.on('NodeWorker.receivedMessageFromWorker', ({ params }) =>
    listener.answered?.(JSON.parse(params.message) as Answer),
  );
  session.post('NodeWorker.enable', { waitForDebuggerOnStart: false }, (error) => error && listener.failed?.());
  return () => session.disconnect();
}

/** Asks a thread where it is. Returns a function that gives up. */
export function traceThread(threadId: number | undefined, done: (stack: string) => void): () => void {
  return attachToThread(threadId, {
    attached: (send) => send('Runtime.evaluate', { expression: STACK_EXPRESSION, silent: true }),
    answered: ({ id, result }) => id === 1 && done(result?.result?.value ?? ''),
    failed: () => done(''),
  });
}

/** Asks one thread to cut its block off. It stays attached for as long as cuts keep coming. */
export class ThreadCutter {
  readonly #threadId: () => number | undefined;
  #send: Send | undefined;
  #detach: (() => void) | undefined;
  #alarm: Alarm | undefined;

  constructor(threadId: () => number | undefined) {
    this.#threadId = threadId;
  }

  ask(call: number): void {
    this.#detach ??= attachToThread(this.#threadId(), { attached: (send) => (this.#send = send) });
    this.#send?.('Runtime.evaluate', { expression: cutExpression(call), silent: true });
    chores.cancel(this.#alarm);
    this.#alarm = chores.after(ATTACHED_MS, () => this.disconnect());
  }

  disconnect(): void {
    chores.cancel(this.#alarm);
    this.#detach?.();
    this.#detach = this.#send = undefined;
  }
}
