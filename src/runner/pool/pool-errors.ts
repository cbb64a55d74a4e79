import { isObject, show } from '../../base/checks.ts';
import { WorkerError } from '../../base/errors.ts';
import { otherRuntime } from '../../base/runtime.ts';

export const closedError = (): WorkerError =>
  new WorkerError('the pool has been closed; create another', { code: 'ERR_POOL_CLOSED' });

export function startError(cause: unknown): WorkerError {
  const reason = isObject(cause) && 'message' in cause ? String(cause.message) : show(cause);
  const { exitCode, signal } = cause instanceof WorkerError ? cause : ({} as Partial<WorkerError>);
  return new WorkerError(`a worker could not start: ${reason}`, {
    code: 'ERR_WORKER_START',
    cause: (cause instanceof WorkerError && cause.cause) || cause,
    exitCode,
    signal,
  });
}

/** Bun and Deno imitate Node's modules, but lack much of the inspector and of the internals that workers rest on. */
export function requireNode(): void {
  if (!otherRuntime) return;
  const advice = "Deadlines and { strategy: 'cooperative' } work here, but cannot stop a loop.";
  throw new WorkerError(`running a block in a worker needs Node.js, and this is ${otherRuntime}. ${advice}`, {
    code: 'ERR_WORKER_START',
  });
}
