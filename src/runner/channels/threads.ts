import { Worker, type WorkerOptions } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { WorkerError } from '../../base/errors.ts';
import { THREAD_BOOT, workerDepth, type Boot } from '../../pipe/boot.ts';
import { environmentFor, flagsFor, mayInheritFlags } from './flags.ts';
import type { Isolation, WorkerSettings } from './channel.ts';
import { heapLimits, outOfMemory } from './memory-cap.ts';
import { ThreadChannel } from './thread-channel.ts';

/** A thread inherits any flag, but refuses to be given one that holds for the whole process, and so holds for it anyway. */
function startThread(options: WorkerOptions, settings: WorkerSettings, execArgv = flagsFor(settings)): Worker {
  if (mayInheritFlags(settings)) return new Worker(THREAD_BOOT, options);
  try {
    return new Worker(THREAD_BOOT, { ...options, execArgv });
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const allowed = execArgv.filter((flag) => !message.includes(flag.split('=')[0]!));
    if (settings.execArgv || code !== 'ERR_WORKER_INVALID_EXEC_ARGV' || allowed.length === execArgv.length) throw error;
    return startThread(options, settings, allowed);
  }
}

export const threads: Isolation = {
  name: 'thread',
  sharesMemory: true,
  isBorrowed: false,
  launch: (settings, listener) =>
    new ThreadChannel(listener, (plug, gone) => {
      const { memoryMb } = settings;
      const boot: Boot = { role: 'thread', plug, depth: workerDepth() + 1 };
      const options = {
        eval: true,
        name: 'hardstop',
        workerData: { source: workerSource, boot },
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
