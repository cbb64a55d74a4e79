import { checkString, complaint, isObject, rule, type AnyFunction } from '../base/checks.ts';
import { madeBy } from '../base/made.ts';
import { checkpoint, clearDeadlines, whenEnded } from './with-deadline.ts';
import { wrap } from './wrap.ts';

type Methods = PropertyKey | readonly PropertyKey[];

/** What one method does besides its own work. Each count is the number of hooks that asked for it. */
interface Hooks {
  checkpoints: Map<string | undefined, number>;
  clears: number;
}

const installed = new WeakMap<object, { hooks: Hooks; target: object; restore(): void }>();
const checkTarget = rule('an object or a prototype', isObject);

/** @internal */
export function hooked(method: AnyFunction, hooks: Hooks): AnyFunction {
  const wrapper = wrap(method, (call) => {
    for (const name of hooks.checkpoints.keys()) checkpoint(name);
    return hooks.clears === 0 ? call() : whenEnded(call, (failure) => failure ?? clearDeadlines());
  });
  return madeBy(hooked, [method, hooks], wrapper);
}

/** A method is wrapped once, however many hooks it has, so that they can be undone in any order. */
function install(target: object, key: PropertyKey): { hooks: Hooks; restore(): void } {
  const method = Reflect.get(target, key) as AnyFunction;
  const existing = installed.get(method);
  if (existing?.target === target) return existing;

  const hooks: Hooks = { checkpoints: new Map(), clears: 0 };
  const wrapper = hooked(method, hooks);
  const before = Object.getOwnPropertyDescriptor(target, key);
  const enumerable = before?.enumerable ?? false;
  Object.defineProperty(target, key, { value: wrapper, writable: true, configurable: true, enumerable });
  const restore = (): void => {
    if (Reflect.get(target, key) !== wrapper) return;
    if (before) Object.defineProperty(target, key, before);
    else Reflect.deleteProperty(target, key);
  };
  installed.set(wrapper, { hooks, target, restore });
  return { hooks, restore };
}

function hook(target: object, methods: Methods, count: (hooks: Hooks, step: number) => void): () => void {
  checkTarget(target, 'target');
  const keys = [methods].flat();
  for (const key of keys) {
    if (typeof Reflect.get(target, key) !== 'function') {
      throw new TypeError(complaint('methods', 'the names of methods that the target has', key));
    }
  }
  const wrapped = keys.map((key) => install(target, key));
  for (const { hooks } of wrapped) count(hooks, 1);
  return () => {
    for (const { hooks, restore } of wrapped.splice(0)) {
      count(hooks, -1);
      if (hooks.checkpoints.size + hooks.clears === 0) restore();
    }
  };
}

/** Puts `checkpoint(name)` before each of the methods. Hooking twice is harmless. Returns its undo. */
export function addCheckpoints(target: object, methods: Methods, name?: string): () => void {
  if (name !== undefined) checkString(name, 'name');
  return hook(target, methods, ({ checkpoints }, step) => {
    const count = (checkpoints.get(name) ?? 0) + step;
    if (count > 0) checkpoints.set(name, count);
    else checkpoints.delete(name);
  });
}

/** Calls `clearDeadlines()` after each of the methods succeeds. Hooking twice is harmless. Returns its undo. */
export function clearDeadlineAfter(target: object, methods: Methods): () => void {
  return hook(target, methods, (hooks, step) => (hooks.clears += step));
}
