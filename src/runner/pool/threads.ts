import { Worker, type ResourceLimits } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { WorkerError } from '../../base/errors.ts';
import { THREAD_BOOT, type Boot } from '../../pipe/boot.ts';
import type { Isolation } from './link.ts';
import { ThreadLink } from './thread-link.ts';

export function outOfMemory(memoryMb: number | undefined, details: object): WorkerError {
  const message =
    memoryMb === undefined
      ? 'the worker ran out of memory'
      : `the worker used more than its ${memoryMb} MB; raise memoryMb, or use less`;
  return new WorkerError(message, { ...details, code: 'ERR_WORKER_OUT_OF_MEMORY' });
}

function heapLimits(memoryMb: number): ResourceLimits {
  return { maxOldGenerationSizeMb: memoryMb, maxYoungGenerationSizeMb: Math.min(Math.max(memoryMb / 8, 2), 48) };
}

export const threads: Isolation = {
  name: 'thread',
  sharesMemory: true,
  isBorrowed: false,
  launch: ({ memoryMb, env, execArgv }, listener) =>
    new ThreadLink(listener, (plug, gone) => {
      const boot: Boot = { role: 'thread', plug };
      const worker = new Worker(THREAD_BOOT, {
        eval: true,
        name: 'hardstop',
        workerData: { source: workerSource, boot },
        transferList: [plug.port],
        // A test runner may have given the application a `process.env` of its own.
        env: env ?? { ...process.env },
        ...(execArgv && { execArgv }),
        ...(memoryMb !== undefined && { resourceLimits: heapLimits(memoryMb) }),
      });
      let cause: (Error & { code?: string }) | undefined;
      worker.on('error', (error) => (cause = error));
      worker.once('exit', (exitCode) => {
        if (cause?.code === 'ERR_WORKER_OUT_OF_MEMORY') return gone(outOfMemory(memoryMb, { exitCode, cause }));
        gone(
          new WorkerError(`the worker exited with code ${exitCode}${cause ? `: ${cause.message}` : ''}`, {
            exitCode,
            ...(cause && { cause }),
          }),
        );
      });
      worker.unref();
      return {
        id: worker.threadId,
        isBorrowed: false,
        terminate() {
          void worker.terminate();
          // `terminate()` takes a reference, and a thread in a native call may not end for a long time.
          worker.unref();
        },
      };
    }),
};
