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

export interface BudgetDecorator {
  /** As a standard decorator. */
  <F extends AnyFunction>(method: F, context: ClassMethodDecoratorContext): F;
  /** Under TypeScript's `experimentalDecorators`. */
  <F extends AnyFunction>(
    target: object,
    key: string | symbol,
    descriptor: TypedPropertyDescriptor<F>,
  ): TypedPropertyDescriptor<F>;
}

/** What reflect-metadata adds to `Reflect`, if the application has loaded it. */
interface MetadataReflection {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata?(key: unknown, target: object): unknown;
  defineMetadata?(key: unknown, value: unknown, target: object): void;
}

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

/** Decorators that ran earlier, such as Nest's `@Get()`, keep metadata under the function that this one replaces. */
function budgetedMethod(spec: BudgetSpec, method: AnyFunction): AnyFunction {
  const budgeted = budget(spec, method);
  const reflection = Reflect as MetadataReflection;
  for (const key of reflection.getOwnMetadataKeys?.(method) ?? []) {
    reflection.defineMetadata?.(key, reflection.getOwnMetadata?.(key, method), budgeted);
  }
  return budgeted;
}

function decoratorFor(spec: BudgetSpec): AnyFunction {
  return (target: AnyFunction, contextOrKey?: DecoratorContext | string | symbol, descriptor?: PropertyDescriptor) => {
    if (typeof contextOrKey === 'object' && contextOrKey?.kind === 'method') return budgetedMethod(spec, target);
    if (typeof descriptor?.value !== 'function') {
      throw new TypeError('@budget is a decorator for methods; elsewhere write budget(spec, fn)');
    }
    // Changed in place, because what combines decorators, such as Nest's `applyDecorators`, drops their results.
    descriptor.value = budgetedMethod(spec, descriptor.value);
    return descriptor;
  };
}

/**
 * `{ in }` opens a deadline for each call. `{ runsFor }` throws `OutOfTimeError` rather than start with less time left.
 * Either throws if the call ends past the deadline. Pass the function, or use it as a method decorator, standard or
 * under `experimentalDecorators`.
 */
export function budget(spec: BudgetSpec): BudgetDecorator;
export function budget<F extends AnyFunction>(spec: BudgetSpec, fn: F): F;
export function budget(spec: BudgetSpec, ...rest: AnyFunction[]): AnyFunction {
  checkOptions(spec, rules, 'spec');
  if ((spec?.in === undefined) === (spec?.runsFor === undefined)) {
    throw new TypeError(complaint('spec', 'either { in: seconds } or { runsFor: seconds }', spec));
  }
  if (rest.length === 0) return decoratorFor(spec);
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
