import { inspect } from 'node:util';

export type AnyFunction = (...args: never[]) => unknown;

/** Throws unless `value` suits the parameter called `name`. */
export type Check = (value: unknown, name: string) => void;

export function show(value: unknown): string {
  return inspect(value, { depth: 0, breakLength: Infinity, maxArrayLength: 3, maxStringLength: 60 });
}

export function complaint(name: string, wanted: string, value: unknown): string {
  return `${name} must be ${wanted}; got ${show(value)}`;
}

export function rule(wanted: string, accepts: (value: unknown) => boolean): Check {
  return (value, name) => {
    if (!accepts(value)) throw new TypeError(complaint(name, wanted, value));
  };
}

export function numberRule(wanted: string, inRange: (value: number) => boolean): Check {
  return (value, name) => {
    if (typeof value !== 'number') throw new TypeError(complaint(name, wanted, value));
    if (!inRange(value)) throw new RangeError(complaint(name, wanted, value));
  };
}

export function countRule(least: number): Check {
  return numberRule(
    `a whole number, ${least} or more`,
    (value) => value >= least && (Number.isInteger(value) || value === Infinity),
  );
}

export const isObject = (value: unknown): value is object =>
  (typeof value === 'object' && value !== null) || typeof value === 'function';

export const checkSeconds = numberRule('a number of seconds, 0 or more, such as 5 or 0.25', (value) => value >= 0);
export const checkFunction = rule('a function, such as () => work()', (value) => typeof value === 'function');
export const checkBlock: Check = (value, name) => {
  if (typeof value === 'function' || !isThenable(value)) return checkFunction(value, name);
  throw new TypeError(
    `${name} must be a function, and not a promise, whose work has already begun on this thread. To limit a wait for I/O, write ` +
      "timeout(limit, () => work(), { strategy: 'cooperative' }), and pass Deadline.current.signal to the I/O.",
  );
};
export const checkBoolean = rule('true or false', (value) => typeof value === 'boolean');
export const checkString = rule('a string', (value) => typeof value === 'string');
export const checkStrings = rule(
  'an array of strings',
  (value) => Array.isArray(value) && value.every((item) => typeof item === 'string'),
);
export const checkErrorClass = rule(
  'an error class, such as RangeError',
  (value) => typeof value === 'function' && isObject(value.prototype),
);

export const expiryRules = { error: checkErrorClass, message: checkString, name: checkString };

/** An option set to `undefined` counts as left out. */
export function checkOptions(options: unknown, rules: Record<string, Check>, name = 'options'): void {
  if (options === undefined) return;
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new TypeError(complaint(name, `an object with any of: ${Object.keys(rules).join(', ')}`, options));
  }
  for (const [key, value] of Object.entries(options)) {
    if (!Object.hasOwn(rules, key)) {
      throw new TypeError(`unknown option ${show(key)} (set to ${show(value)}); use ${Object.keys(rules).join(', ')}`);
    }
    if (value !== undefined) rules[key]!(value, key);
  }
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof (value as PromiseLike<unknown>).then === 'function';
}

const GENERATOR = 'a generator function, such as function* () { yield 1; }, or a function that calls one';

/** Checks what a `timeoutEach` block has returned. */
export function iteratorOf(result: unknown): IterableIterator<unknown> | AsyncIterableIterator<unknown> {
  const isIterable = isObject(result) && (Symbol.iterator in result || Symbol.asyncIterator in result);
  if (isIterable && 'next' in result) return result as never;
  // Its rejection would otherwise end the thread.
  if (result instanceof Promise) result.catch(() => undefined);
  throw new TypeError(`block must be ${GENERATOR}; it returned ${show(result)}`);
}
