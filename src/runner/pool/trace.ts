import type { NodeWorker, Session } from 'node:inspector';
import { STACK_EXPRESSION } from '../../pipe/messages.ts';

/** Asks a thread where it is. The inspector interrupts it, even inside a regular expression, but not in a native call. */
export function traceThread(threadId: number | undefined, done: (stack: string) => void): () => void {
  let session: Session | undefined;
  try {
    session = new (process.getBuiltinModule('node:inspector').Session)();
    session.connect();
  } catch {
    done('');
    return () => undefined;
  }
  const opened = session;
  opened.on(
    'NodeWorker.attachedToWorker',
    ({ params: { sessionId, workerInfo } }: { params: NodeWorker.AttachedToWorkerEventDataType }) => {
      if (!workerInfo.title.startsWith(`[worker ${threadId}]`)) return;
      const request = { id: 1, method: 'Runtime.evaluate', params: { expression: STACK_EXPRESSION, silent: true } };
      opened.post('NodeWorker.sendMessageToWorker', { sessionId, message: JSON.stringify(request) });
    },
  );
  opened.on('NodeWorker.receivedMessageFromWorker', ({ params }) => {
    const answer = JSON.parse(params.message) as { id?: number; result?: { result: { value?: string } } };
    if (answer.id === 1) done(answer.result?.result.value ?? '');
  });
  // Only the main thread has this domain.
  opened.post('NodeWorker.enable', { waitForDebuggerOnStart: false }, (error) => error && done(''));
  return () => opened.disconnect();
}
