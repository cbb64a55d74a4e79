// Only a class's constructor can give an object its private members. A rebuilt class has a way to do just that. Any other
// class is run up to the point where the members exist.
import { CaptureError } from '../base/errors.ts';
import { setFields } from '../closures/cells.ts';
import { ARGUMENTS, constructUpToFields } from '../inspect/frames.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { analyse, sourceOf } from '../syntax/analyse.ts';
import { rebuilt } from './functions.ts';

type Class = new (...args: unknown[]) => object;

function refusal({ name }: Class): CaptureError {
  const advice = 'Pass its data across, and make the object on the side that needs it.';
  return new CaptureError(
    `an instance of ${name} cannot be copied, because its #private members cannot be set\n${advice}`,
    { path: name },
  );
}

function construct(type: Class): object {
  const run = (): object => new type(...ARGUMENTS);
  const runtime = rebuilt.get(type)?.runtime;
  if (runtime) {
    runtime.branding = true;
    try {
      return run();
    } finally {
      runtime.branding = false;
    }
  }
  if (inspectorRefusal()) throw refusal(type);
  let made: object | undefined;
  try {
    made = analyse(sourceOf(type))!.class!.constructorActs ? constructUpToFields(type, run) : run();
  } catch {
    // It checks its arguments first, or a field needs what the constructor of its base would have set.
  }
  if (!made) throw refusal(type);
  return made;
}

/** For a class that extends nothing, and so makes the object itself. */
export function makeBranded(type: Class, prototype: object): object {
  const made = construct(type);
  for (const key of Reflect.ownKeys(made).reverse()) Reflect.deleteProperty(made, key);
  return Object.setPrototypeOf(made, prototype) as object;
}

/** For a subclass: for a moment, its `super()` gives the object that already exists. */
export function brand(target: object, type: Class): void {
  const parent = Object.getPrototypeOf(type) as object;
  const before = new Set(Reflect.ownKeys(target));
  const giveTarget = function (): object {
    return target;
  };
  if (!Reflect.setPrototypeOf(type, giveTarget)) throw refusal(type);
  try {
    construct(type);
  } finally {
    Object.setPrototypeOf(type, parent);
  }
  for (const key of Reflect.ownKeys(target)) if (!before.has(key)) Reflect.deleteProperty(target, key);
}

export function setPrivateFields(target: object, type: Class, names: string[], values: unknown[]): void {
  if (!setFields(target, type, names, values)) throw refusal(type);
}
