import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { MessagePort } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { chores } from '../../base/alarms.ts';
import { WorkerError } from '../../base/errors.ts';
import { LOAD_WORKER, type Boot } from '../../pipe/boot.ts';
import { asStrategy, type Attempt, type Ending, type Engine, type CallPlan, type Strategy } from '../strategy.ts';
import { newPool } from './create-pool.ts';
import type { ChannelListener } from '../channels/channel.ts';
import { ThreadChannel } from '../channels/thread-channel.ts';

/** A call of a file's default export, with `data`, on a thread of another pool. `port` is moved there. Given `{}`, it does nothing. */
export interface LenderTask {
  filename: string;
  data: object;
  port: MessagePort;
}

/** One thread of another pool, from the request for it until that pool has it back. */
export interface Loan {
  /** Rejects if the pool refuses the task, or the thread ends under it. */
  readonly ended: Promise<void>;
  /** The task has been told to return, and is not needed if it has yet to start. */
  giveBack(): void;
  /** Resolves once the thread has ended, which is later than the loan. */
  terminate(): Promise<unknown>;
}

/** Another pool, which can run a task on one of its threads, and terminate that thread. */
export interface Lender {
  readonly name: string;
  readonly maxThreads: number;
  /** Whether it refuses tasks when it is full. */
  readonly hasQueueLimit: boolean;
  lend(task: LenderTask): Loan;
  /** Resolves once it knows that the threads given back so far are free. */
  whenReturned(): Promise<unknown>;
}

/** The longest that a call's outcome waits for its thread to be back with the lender. */
const RETURN_LIMIT_MS = 1000;

let taskFile: string | undefined;

/** Lenders take only files. This one is written when it is needed, so that a bundler has none to lose. */
function findTaskFile(): string {
  if (taskFile && existsSync(taskFile)) return taskFile;
  const folder = mkdtempSync(join(process.getBuiltinModule('node:os').tmpdir(), 'hardstop-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  taskFile = join(folder, 'task.cjs');
  writeFileSync(
    taskFile,
    `let start; module.exports = ({ source, boot }) => boot && (start ??= ${LOAD_WORKER})(boot);`,
  );
  return taskFile;
}

class BorrowedChannel extends ThreadChannel {
  readonly #loan: Loan;

  constructor(lender: Lender, listener: ChannelListener) {
    let loan!: Loan;
    super(listener, (plug, gone) => {
      const boot: Boot = { role: 'borrowed', plug };
      loan = lender.lend({ filename: findTaskFile(), data: { source: workerSource, boot }, port: plug.port });
      loan.ended.then(
        () => gone(new WorkerError('the borrowed thread was given back')),
        (cause: Error & { code?: string }) => {
          const code = cause?.code === 'ERR_WORKER_OUT_OF_MEMORY' ? cause.code : 'ERR_WORKER_EXIT';
          gone(new WorkerError(`the borrowed thread failed: ${cause?.message}`, { code, cause }));
        },
      );
      return { id: undefined, isBorrowed: true, terminate: () => loan.terminate() };
    });
    this.#loan = loan;
  }

  override retire(): void {
    super.retire();
    this.#loan.giveBack();
  }
}

/**
 * A block's answer arrives before the lender hears that its thread is free, so a lender with a queue limit could refuse
 * the caller's next task. This engine holds each outcome until the lender has heard.
 */
function endingAfterReturn(engine: Engine, lender: Lender): Engine {
  function start(plan: CallPlan, end: (ending: Ending) => void): Attempt {
    let isWanted = true;
    const attempt = engine.start(plan, (ending) => {
      // A thread that is terminated does not come back.
      if (ending.kind === 'expired' && !ending.value.unwound) return end(ending);
      const deliver = (): void => {
        chores.cancel(alarm);
        if (!isWanted) return;
        isWanted = false;
        end(ending);
      };
      const alarm = chores.after(Math.min(RETURN_LIMIT_MS, plan.deadline?.remainingMs ?? Infinity), deliver);
      // The pool gives the thread back just after it has ended the call.
      void Promise.resolve()
        .then(() => lender.whenReturned())
        .then(deliver);
    });
    return {
      get startedAt() {
        return attempt.startedAt;
      },
      stop(reason) {
        isWanted = false;
        attempt.stop(reason);
      },
    };
  }
  return { name: engine.name, canBlock: engine.canBlock, runsHere: engine.runsHere, start };
}

/** Each worker is one task in the lender's pool, which lasts for as long as calls are waiting. */
export function borrowThreads(lender: Lender): Strategy {
  const engine = newPool(
    {
      name: lender.name,
      sharesMemory: true,
      isBorrowed: true,
      launch: (_settings, listener) => new BorrowedChannel(lender, listener),
    },
    // Giving a thread back now and then lets the lender's own tasks have their turn.
    { maxWorkers: lender.maxThreads, spareWorkers: 0, maxCallsPerWorker: 100 },
  );
  return asStrategy(lender.hasQueueLimit ? endingAfterReturn(engine, lender) : engine, {});
}
