import { Worker } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { WorkerError } from '../../base/errors.ts';
import { THREAD_BOOT, workerDepth, type Boot } from '../../pipe/boot.ts';
import { environmentFor, flagsFor } from './flags.ts';
import type { Isolation, WorkerSettings } from './channel.ts';
import { heapLimits, outOfMemory } from './memory-cap.ts';
import { ThreadChannel } from './thread-channel.ts';

/** A thread inherits any flag, but refuses to be given one that holds for the whole process. */
const THREAD_FLAG = /^--(conditions=|allow-|(experimental-)?permission|no-warnings|enable-source-maps)/;

function threadFlags(settings: WorkerSettings): string[] | undefined {
  if (settings.execArgv) return flagsFor(settings);
  return settings.skipsPreloads ? process.execArgv.filter((flag) => THREAD_FLAG.test(flag)) : undefined;
}

export const threads: Isolation = {
  name: 'thread',
  sharesMemory: true,
  isBorrowed: false,
  launch: (settings, listener) =>
    new ThreadChannel(listener, (plug, gone) => {
      const { memoryMb } = settings;
      const execArgv = threadFlags(settings);
      const boot: Boot = { role: 'thread', plug, depth: workerDepth() + 1 };
      const worker = new Worker(THREAD_BOOT, {
        eval: true,
        name: 'hardstop',
        workerData: { source: workerSource, boot },
        transferList: [plug.port],
        env: environmentFor(settings),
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
