import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { workerSource } from 'hardstop:worker-source';
import { WorkerError } from '../../base/errors.ts';
import { LOAD_WORKER, type Boot } from '../../pipe/boot.ts';
import { asStrategy, type Strategy } from '../strategy.ts';
import { newPool } from './create-pool.ts';
import { ThreadLink } from './thread-link.ts';

/** Another pool, which can run a module's default export on one of its threads, and terminates that thread on abort. */
export interface Lender {
  name: string;
  maxThreads: number;
  run(
    task: object,
    options: { filename: string; name: string; transferList: never[]; signal: AbortSignal },
  ): Promise<unknown>;
}

let taskFile: string | undefined;

/** Lenders take only files. This one is written when it is needed, so that a bundler has none to lose. */
function findTaskFile(): string {
  if (taskFile && existsSync(taskFile)) return taskFile;
  const folder = mkdtempSync(join(process.getBuiltinModule('node:os').tmpdir(), 'hardstop-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  taskFile = join(folder, 'task.cjs');
  writeFileSync(taskFile, `let start; module.exports = ({ source, boot }) => (start ??= ${LOAD_WORKER})(boot);`);
  return taskFile;
}

/** Each worker is one task in the lender's pool, which lasts for as long as calls are waiting. */
export function borrowThreads(lender: Lender): Strategy {
  const engine = newPool(
    {
      name: lender.name,
      sharesMemory: true,
      isBorrowed: true,
      launch: (_settings, listener) =>
        new ThreadLink(listener, (plug, gone) => {
          const controller = new AbortController();
          const boot: Boot = { role: 'borrowed', plug };
          const options = {
            filename: findTaskFile(),
            name: 'default',
            transferList: [plug.port as never],
            signal: controller.signal,
          };
          lender.run({ source: workerSource, boot }, options).then(
            () => gone(new WorkerError('the borrowed thread was given back')),
            (cause: Error & { code?: string }) => {
              const code = cause?.code === 'ERR_WORKER_OUT_OF_MEMORY' ? cause.code : 'ERR_WORKER_EXIT';
              gone(new WorkerError(`the borrowed thread failed: ${cause?.message}`, { code, cause }));
            },
          );
          return { id: undefined, isBorrowed: true, terminate: () => controller.abort() };
        }),
    },
    // Giving a thread back now and then lets the lender's own tasks have their turn.
    { maxWorkers: lender.maxThreads, spareWorkers: 0, maxCallsPerWorker: 100 },
  );
  return asStrategy(engine, {});
}
