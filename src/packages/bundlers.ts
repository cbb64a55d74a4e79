// A bundler turns `import()` and `require()` into calls of a loader of its own, which leads to every module of the application.
// A development server has so many that copying them would freeze it for half a minute.
import { isObject } from '../base/checks.ts';
import { ownValue } from '../base/objects.ts';

/** A smaller bundle is copied in well under a second. */
const MOST_COPIED_MODULES = 100;

const hasMethods = (holder: unknown, names: string[]): boolean =>
  isObject(holder) && names.every((name) => typeof ownValue(holder, name) === 'function');

/** A production build numbers its modules. */
const isPath = (id: unknown): boolean => typeof id === 'string' && id.includes('/');

/** webpack's require function has the factories of all modules; Turbopack's context has its own module. */
export function isDevelopmentLoader(value: object): boolean {
  const modules = Object.hasOwn(value, 'm') ? ownValue(value, 'm') : undefined;
  if (!isObject(modules)) return false;
  return typeof value === 'function'
    ? hasMethods(value, ['o']) && Object.keys(modules).filter(isPath).length > MOST_COPIED_MODULES
    : isPath(ownValue(modules, 'id')) && hasMethods(Object.getPrototypeOf(value), ['i', 'r', 'A']);
}
