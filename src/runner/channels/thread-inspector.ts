// Reaches a thread through the inspector, which interrupts it even inside a regular expression, but not in a native call.
import type { NodeWorker, Session } from 'node:inspector';
import { STACK_EXPRESSION } from '../../pipe/messages.ts';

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
