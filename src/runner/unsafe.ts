import type { Session } from 'node:inspector';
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
import { asStrategy, type Attempt, type Ending, type CallPlan } from './strategy.ts';
import { Payload } from './payload.ts';

export interface UnsafeTimeoutOptions extends ExpiryOptions {
  /** Silences the warning on first use. */
  acknowledgeRisk?: boolean | undefined;
}

const rules = { ...expiryRules, acknowledgeRisk: checkBoolean };
const SYNCHRONOUS =
  'synchronous, since only synchronous code can be cut off on this thread (use timeout() for async code)';
/** The longest limit that `node:vm` takes: 49 days. */
const LONGEST_MS = 2 ** 32 - 1;
const TIMER_SLACK_MS = 3;
const FINISHED: Attempt = { startedAt: undefined, stop() {} };

let hasWarned = false;
let sandbox: { script: Script; context: { run: (() => void) | undefined } } | undefined;

/** When the soonest of the calls around this one is cut off. Node starts its timer between two of our looks at the clock. */
let enclosingCut = { earliest: Infinity, latest: Infinity };
let inspector: Session | undefined;

/**
 * Node ends a cut by cancelling the thread's termination, and so also one that an enclosing call had begun in the same
 * moment. That call's timer does not fire twice, so if the thread is still here after it, the termination is begun again.
 */
function resumeEnclosingCut(): void {
  if (now() < enclosingCut.earliest - TIMER_SLACK_MS) return;
  while (now() < enclosingCut.latest + TIMER_SLACK_MS);
  try {
    (inspector = new (process.getBuiltinModule('node:inspector').Session)()).connect();
  } catch {
    return void (inspector = undefined);
  }
  inspector.post('Runtime.terminateExecution');
  for (const until = now() + TIMER_SLACK_MS; now() < until;);
}

/** The inspector takes no second request until it has seen an evaluation of its own terminated. */
function settleInspector(): void {
  const session = inspector;
  inspector = undefined;
  session?.post('Runtime.evaluate', { expression: 'for (;;);', timeout: 0 }, () => undefined);
  session?.disconnect();
}

function runCutOff({ payload, limitMs, deadline }: CallPlan): Ending {
  const { script, context } = (sandbox ??= {
    script: new Script('run()'),
    context: createContext({ run: undefined }) as never,
  });
  const remainingMs = deadline?.remainingMs ?? Infinity;
  const allowedMs = Math.min(limitMs, remainingMs);
  const restoreScope = markScope();
  const startedAt = now();
  let ending: Ending | undefined;
  // Its timer counts from the last whole millisecond, so one more keeps it from being early.
  const timeout = Math.ceil(allowedMs) + 1;
  const outerCut = enclosingCut;
  const hasTimer = timeout < LONGEST_MS && startedAt + timeout < outerCut.earliest;
  // The block's errors stay inside, so that only the cut reaches the `catch`.
  context.run = () => {
    if (hasTimer) enclosingCut = { earliest: startedAt + timeout, latest: now() + timeout };
    try {
      ending = { kind: 'value', value: payload.runHere(), ranMs: now() - startedAt };
    } catch (value) {
      ending = { kind: 'thrown', value, ranMs: now() - startedAt };
    }
  };
  try {
    script.runInContext(context, hasTimer ? { timeout } : undefined);
  } catch (error) {
    if (!isObject(error) || (error as { code?: string }).code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
    restoreScope();
    enclosingCut = outerCut;
    settleInspector();
    resumeEnclosingCut();
  } finally {
    context.run = undefined;
    enclosingCut = outerCut;
  }
  if (ending && ending.ranMs < allowedMs) return ending;
  const by = remainingMs < limitMs ? 'deadline' : 'limit';
  return { kind: 'expired', value: { by, phase: 'running', allowedMs, unwound: false }, ranMs: now() - startedAt };
}

const strategy = asStrategy(
  { name: 'unsafe', canBlock: true, runsHere: true, start: (plan, end) => (end(runCutOff(plan)), FINISHED) },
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
  const call = new Call(new Payload(block), checked, { ...options, strategy }, true);
  const value = unwrap(call.conclude<T>(call.runBlocking()));
  if (isThenable(value)) throw new TypeError(complaint('block', SYNCHRONOUS, block));
  return value;
}
