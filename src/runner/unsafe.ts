import { types } from 'node:util';
import { createContext, Script } from 'node:vm';
import {
  checkBoolean,
  checkFunction,
  checkOptions,
  complaint,
  expiryRules,
  isObject,
  isThenable,
} from '../base/checks.ts';
import { now } from '../base/time.ts';
import type { ExpiryOptions } from '../base/errors.ts';
import { readLimit, type Limit } from '../deadline/deadline.ts';
import { markScope } from '../deadline/scope.ts';
import { Call, unwrap } from './call.ts';
import { asStrategy, type Attempt, type Ending, type Job } from './strategy.ts';
import { Task } from './task.ts';

export interface UnsafeTimeoutOptions extends ExpiryOptions {
  /** Silences the warning on first use. */
  acknowledgeRisk?: boolean | undefined;
}

const rules = { ...expiryRules, acknowledgeRisk: checkBoolean };
const SYNCHRONOUS =
  'synchronous, since only synchronous code can be cut off on this thread (use timeout() for async code)';
/** The longest limit that `node:vm` takes: 49 days. */
const LONGEST_MS = 2 ** 32 - 1;
const FINISHED: Attempt = { startedAt: undefined, stop() {} };

let hasWarned = false;
let sandbox: { script: Script; context: { run: (() => void) | undefined } } | undefined;

function runCutOff({ task, limitMs, deadline }: Job): Ending {
  const { script, context } = (sandbox ??= {
    script: new Script('run()'),
    context: createContext({ run: undefined }) as never,
  });
  const remainingMs = deadline?.remainingMs ?? Infinity;
  const allowedMs = Math.min(limitMs, remainingMs);
  const restoreScope = markScope();
  const startedAt = now();
  let ending: Ending | undefined;
  // The block's errors stay inside, so that only the cut reaches the `catch`.
  context.run = () => {
    try {
      ending = { kind: 'value', value: task.runHere(), ranMs: now() - startedAt };
    } catch (value) {
      ending = { kind: 'thrown', value, ranMs: now() - startedAt };
    }
  };
  try {
    // Its timer counts from the last whole millisecond, so one more keeps it from being early.
    script.runInContext(context, allowedMs < LONGEST_MS - 2 ? { timeout: Math.ceil(allowedMs) + 1 } : undefined);
  } catch (error) {
    if (!isObject(error) || (error as { code?: string }).code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
    restoreScope();
  } finally {
    context.run = undefined;
  }
  if (ending && ending.ranMs < allowedMs) return ending;
  const by = remainingMs < limitMs ? 'deadline' : 'limit';
  return { kind: 'expired', value: { by, phase: 'running', allowedMs, unwound: false }, ranMs: now() - startedAt };
}

const strategy = asStrategy(
  { name: 'unsafe', canBlock: true, runsHere: true, start: (job, end) => (end(runCutOff(job)), FINISHED) },
  {},
);

/**
 * **Dangerous: the block is cut off wherever it is.** Its `finally` blocks do not run, and any state that it shares with
 * the rest of the program, including that of Node and of packages, is left half-changed. Use it only for code that
 * changes nothing, such as matching a regular expression, and prefer `timeoutSync`.
 *
 * Runs a synchronous block on this thread, on the real variables, and throws `TimeoutError` at `limit` seconds.
 */
export function unsafeTimeout<T>(limit: Limit, block: () => T, options?: UnsafeTimeoutOptions): T {
  const checked = readLimit(limit);
  checkFunction(block, 'block');
  checkOptions(options, rules);
  if (types.isAsyncFunction(block)) throw new TypeError(complaint('block', SYNCHRONOUS, block));
  if (!hasWarned && !options?.acknowledgeRisk) {
    hasWarned = true;
    process.emitWarning(
      'unsafeTimeout() cuts a block off wherever it is: finally blocks do not run, and shared state is left half-changed. ' +
        'Prefer timeoutSync(), or pass { acknowledgeRisk: true }.',
      { code: 'HARDSTOP_UNSAFE' },
    );
  }
  const call = new Call(new Task(block), checked, { ...options, strategy }, true);
  const value = unwrap(call.conclude<T>(call.runBlocking()));
  if (isThenable(value)) throw new TypeError(complaint('block', SYNCHRONOUS, block));
  return value;
}
