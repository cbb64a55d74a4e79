import { workerSource } from 'hardstop:worker-source';
import { noteEnding } from '../../base/ending-threads.ts';
import { WorkerError } from '../../base/errors.ts';
import { keepTerminating } from '../../base/terminate.ts';
import { workerDepth, type Boot } from '../../pipe/boot.ts';
import { CodeCache } from '../../pipe/code-cache.ts';
import { environmentFor, startThread } from '../../pipe/flags.ts';
import type { Isolation } from './channel.ts';
import { heapLimits, outOfMemory } from './memory-cap.ts';
import { ThreadChannel } from './thread-channel.ts';

let cache: CodeCache | undefined;

export const threads: Isolation = {
  name: 'thread',
  sharesMemory: true,
  isBorrowed: false,
  launch: (settings, listener) =>
    new ThreadChannel(listener, (plug, gone) => {
      const { memoryMb } = settings;
      const { bytecode, memory } = (cache ??= new CodeCache());
      const cacheToFill = bytecode ? undefined : memory;
      const boot: Boot = { role: 'thread', plug, depth: workerDepth() + 1, cacheToFill };
      const options = {
        eval: true,
        name: 'hardstop',
        workerData: { source: workerSource, bytecode, boot },
        transferList: [plug.port],
        env: environmentFor(settings),
        ...(memoryMb !== undefined && { resourceLimits: heapLimits(memoryMb) }),
      };
      const worker = startThread(options, settings);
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
      // Each termination adds a listener.
      worker.setMaxListeners(0).unref();
      return {
        id: worker.threadId,
        isBorrowed: false,
        willEnd: () => noteEnding(worker),
        terminate: () =>
          keepTerminating(() => {
            const ended = worker.terminate();
            // `terminate()` takes a reference, and a thread in a native call may not end for a long time.
            worker.unref();
            return ended;
          }),
      };
    }),
};
