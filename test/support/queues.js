import { Queue, Worker } from 'bullmq';
import { onTestFinished } from 'vitest';

let lastQueue = 0;

/** A queue of its own for the running test. It and its workers are closed when the test ends. */
export function openQueue({ connection }, queueOptions) {
  const queue = new Queue(`queue-${++lastQueue}`, { connection, ...queueOptions });
  onTestFinished(() => queue.close());

  function work(processor, workerOptions) {
    const worker = new Worker(queue.name, processor, { connection, ...workerOptions });
    onTestFinished(() => worker.close());
    return worker;
  }

  /** Works on the queue until a job has ended for good, and gives that job as Redis holds it. */
  async function finish(processor, workerOptions, prepare) {
    const worker = work(processor, workerOptions);
    prepare?.(worker);
    const errors = [];
    const { id } = await new Promise((resolve, reject) => {
      worker.on('error', reject).on('completed', resolve);
      worker.on('failed', (job, error) => {
        errors.push(error);
        if (job.finishedOn) resolve(job);
      });
    });
    await worker.close();
    const job = await queue.getJob(id);
    return { job, errors, state: await job.getState(), logs: (await queue.getJobLogs(id)).logs };
  }

  return { queue, work, finish };
}
