// Opens a variable or a private field for good, so that plain JavaScript can read and write it from then on.
import { types } from 'node:util';
import { ownKeys } from '../base/objects.ts';
import { evaluateInConstruction, evaluateInside, forcePrivateFields } from '../inspect/frames.ts';
import { readPrivateFields, UNINITIALISED } from '../inspect/internals.ts';
import { analyse, sourceOf, type Syntax } from '../syntax/analyse.ts';
import { fieldsExpression, placeOfMember, type Fields, type MemberPlace } from '../syntax/classes.ts';
import { cellExpression, type Cell } from '../syntax/factory.ts';

/** Not every mode allows an assignment to these, and code that does not compile stops nothing. */
const RESERVED = /^(arguments|eval|await|yield|let|static|implements|interface|package|private|protected|public)$/;

/** The methods and accessors that a class was written with, and still has. */
export function membersOf(type: object): Map<object, MemberPlace> {
  const syntax = analyse(sourceOf(type))!.class!;
  const members = new Map<object, MemberPlace>();
  for (const holder of [Reflect.get(type, 'prototype') as object, type]) {
    for (const key of ownKeys(holder)) {
      const { value, get, set } = Object.getOwnPropertyDescriptor(holder, key)!;
      for (const method of [value, get, set] as unknown[]) {
        const place =
          typeof method === 'function' &&
          !types.isProxy(method) &&
          placeOfMember(syntax, sourceOf(method), holder === type);
        if (place) members.set(method, place);
      }
    }
  }
  return members;
}

/** Such a function is entered with no pause, and with no risk that any of it runs. */
const isEasyToEnter = (syntax: Syntax): boolean => syntax.hasSimpleParameters && !syntax.declaresClass;

/** A function that sees what `fn` sees, and can be called: itself, or a method of a class. */
function findEntrance(fn: object, suits: (syntax: Syntax) => boolean): object | undefined {
  const candidates = analyse(sourceOf(fn))?.class ? [...membersOf(fn).keys()] : [fn];
  return candidates.find((each) => {
    const syntax = analyse(sourceOf(each));
    return syntax !== undefined && suits(syntax);
  });
}

const sees = (syntax: Syntax, name: string): boolean => !RESERVED.test(name) && !syntax.locals.has(name);

/** Whether `openDirectly` works for a function with this syntax. */
export const opensDirectly = (syntax: Syntax, name: string): boolean =>
  !syntax.class && sees(syntax, name) && isEasyToEnter(syntax);

export const openDirectly = (fn: object, name: string): Cell | undefined =>
  evaluateInside(fn, cellExpression(name), { isSimple: true })?.value as Cell | undefined;

/** Without `isNeeded`, it gives up sooner than pause. */
export function openVariable(fn: object, name: string, isNeeded: boolean): Cell | undefined {
  const easy = findEntrance(fn, (syntax) => opensDirectly(syntax, name));
  if (easy) return openDirectly(easy, name);
  const entrance = isNeeded ? findEntrance(fn, (syntax) => sees(syntax, name)) : undefined;
  if (entrance) return evaluateInside(entrance, cellExpression(name))?.value as Cell | undefined;
  const syntax = isNeeded ? analyse(sourceOf(fn)) : undefined;
  if (!syntax?.class || !sees(syntax, name)) return undefined;
  return withoutBase(fn, () => evaluateInConstruction(fn, cellExpression(name)))?.value as Cell | undefined;
}

/** While `work` runs, the class's `super()` makes an empty object, and runs none of the application's code. */
export function withoutBase<T>(type: object, work: () => T): T | undefined {
  if (!analyse(sourceOf(type))!.class!.derived) return work();
  const base = Object.getPrototypeOf(type) as object;
  if (!Reflect.setPrototypeOf(type, Object)) return undefined;
  try {
    return work();
  } finally {
    Object.setPrototypeOf(type, base);
  }
}

export function readCell(cell: Cell): unknown {
  try {
    return cell.v;
  } catch {
    return UNINITIALISED;
  }
}

const opened = new WeakMap<object, Fields | undefined>();

/** Evaluates `expression` where the class's private names can be used. */
export function evaluateInClass(type: object, expression: string): unknown {
  const entrance = findEntrance(type, isEasyToEnter);
  return (
    entrance ? evaluateInside(entrance, expression) : withoutBase(type, () => evaluateInConstruction(type, expression))
  )?.value;
}

/** For a class that was not rebuilt from its source. */
function openFields(type: object): Fields | undefined {
  if (!opened.has(type)) {
    const { privateFields, staticPrivateFields } = analyse(sourceOf(type))!.class!;
    const entrance = findEntrance(type, isEasyToEnter);
    const expression = fieldsExpression([...privateFields, ...staticPrivateFields]);
    opened.set(type, entrance && (evaluateInside(entrance, expression)?.value as Fields | undefined));
  }
  return opened.get(type);
}

/** A rebuilt class brings its own way in. */
export function registerFields(type: object, fields: Fields): void {
  opened.set(type, fields);
}

/**
 * Gives a function that reads some private fields of `target` again and again. It may give other fields as well, and is
 * only for telling whether any has changed.
 */
export function fieldWatcher(target: object, type: object, names: string[]): () => unknown[] {
  const fields = openFields(type);
  if (fields) return () => names.map((name) => fields[name]!.get(target));
  return () => readPrivateFields(target).map(([, value]) => value);
}

/** Returns whether it could. */
export function setFields(target: object, type: object, names: string[], values: unknown[]): boolean {
  const fields = openFields(type);
  if (!fields) return forcePrivateFields(target, names, values);
  names.forEach((name, index) => fields[name]!.set(target, values[index]));
  return true;
}
