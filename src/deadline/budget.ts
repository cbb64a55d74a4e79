import {
  checkErrorClass,
  checkFunction,
  checkOptions,
  checkSeconds,
  complaint,
  type AnyFunction,
} from '../base/checks.ts';
import { asChosenError, formatSeconds, OutOfTimeError, type ErrorClass } from '../base/errors.ts';
import { madeBy } from '../base/made.ts';
import { currentCountdown } from './scope.ts';
import { whenEnded, withDeadline } from './with-deadline.ts';
import { wrap } from './wrap.ts';

export type BudgetSpec = ({ in: number; runsFor?: undefined } | { runsFor: number; in?: undefined }) & {
  /** Replaces both `TimeoutError` and `OutOfTimeError`, which becomes its `cause`. */
  error?: ErrorClass | undefined;
};

export type BudgetDecorator = <F extends AnyFunction>(method: F, context: ClassMethodDecoratorContext) => F;

const rules = { in: checkSeconds, runsFor: checkSeconds, error: checkErrorClass };

function runWithin(needed: number, spec: BudgetSpec, name: string | undefined, call: () => unknown): unknown {
  const countdown = currentCountdown();
  if (!countdown) return call();
  const remaining = countdown.remainingMs / 1000;
  if (remaining < needed) {
    const message = `${name ?? 'the function'} needs ${formatSeconds(needed)}, but ${formatSeconds(remaining)} is left`;
    const times = { needed, remaining, allowed: countdown.allowedMs / 1000, elapsed: countdown.elapsedMs / 1000 };
    throw asChosenError(new OutOfTimeError(message, times), spec.error ? spec : countdown.owner.options);
  }
  return whenEnded(call, (failure) => {
    if (failure || !countdown.expired) return;
    throw spec.error ? asChosenError(countdown.timeoutError(), spec) : countdown.error();
  });
}

/**
 * `{ in }` opens a deadline for each call. `{ runsFor }` throws `OutOfTimeError` rather than start with less time left.
 * Either throws if the call ends past the deadline. Use it as a method decorator, or pass the function.
 */
export function budget(spec: BudgetSpec): BudgetDecorator;
export function budget<F extends AnyFunction>(spec: BudgetSpec, fn: F): F;
export function budget(spec: BudgetSpec, ...rest: AnyFunction[]): AnyFunction {
  checkOptions(spec, rules, 'spec');
  if ((spec?.in === undefined) === (spec?.runsFor === undefined)) {
    throw new TypeError(complaint('spec', 'either { in: seconds } or { runsFor: seconds }', spec));
  }
  if (rest.length === 0) {
    return (method: AnyFunction, context?: DecoratorContext) => {
      if (context?.kind === 'method') return budget(spec, method);
      throw new TypeError('@budget is a standard decorator for methods; elsewhere write budget(spec, fn)');
    };
  }
  const fn = rest[0]!;
  checkFunction(fn, 'fn');
  const name = fn.name || undefined;
  const budgeted = wrap(fn, (call) =>
    spec.in === undefined
      ? runWithin(spec.runsFor, spec, name, call)
      : withDeadline(spec.in, call, { strict: true, error: spec.error, name }),
  );
  return madeBy(budget, [spec, fn], budgeted);
}
