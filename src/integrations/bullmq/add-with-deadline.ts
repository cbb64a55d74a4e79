import type { JobsOptions } from 'bullmq';
import { checkString, isObject, rule } from '../../base/checks.ts';
import { Deadline } from '../../index.ts';
import { storeDeadline } from './stored-deadline.ts';

const checkQueue = rule(
  'a BullMQ Queue',
  (value) => isObject(value) && typeof Reflect.get(value, 'add') === 'function',
);
const checkJobOptions = rule(
  "an object of BullMQ's job options, such as { attempts: 3 }",
  (value) => value === undefined || (typeof value === 'object' && value !== null && !Array.isArray(value)),
);

/**
 * `queue.add`, with the enclosing deadline stored in the job's options for `timedProcessor` to enforce. `data` is
 * unchanged. Outside a deadline, or where it does not cover the checkpoint name `bullmq`, the job gets none. Under one
 * that has expired the job is still added, and fails without running.
 */
export async function addWithDeadline<Name extends string, Data, Added>(
  queue: { add(name: Name, data: Data, jobOptions?: JobsOptions): Promise<Added> },
  name: NoInfer<Name>,
  data: NoInfer<Data>,
  jobOptions?: JobsOptions,
): Promise<Added> {
  checkQueue(queue, 'queue');
  checkString(name, 'name');
  checkJobOptions(jobOptions, 'jobOptions');
  if (jobOptions && Reflect.get(jobOptions, 'repeat')) {
    throw new TypeError(
      'a job with `repeat` cannot carry a deadline, which would fail every later run; schedule it with BullMQ, and let timedProcessor limit each run',
    );
  }
  const deadline = Deadline.current;
  const at = new Date(Date.now() + Math.ceil(deadline?.covers('bullmq') ? deadline.remainingMs : Infinity));
  // A moment beyond the last date never comes.
  const isEndless = Number.isNaN(at.getTime());
  return await queue.add(name, data, isEndless ? jobOptions : { ...jobOptions, ...storeDeadline(at) });
}
