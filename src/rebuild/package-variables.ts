import { openDirectly, openVariable } from '../closures/cells.ts';
import { sourceOf } from '../syntax/analyse.ts';
import type { Cell } from '../syntax/factory.ts';

const cells = new WeakMap<object, Map<string, Cell | undefined>>();

/**
 * Opens a variable that one of a package's loaded functions has captured. If the other side has found `easySource` to open
 * directly, this side need not load a parser.
 */
export function openPackageVariable(fn: object, name: string, easySource: string | undefined): Cell | undefined {
  const opened = cells.get(fn) ?? new Map<string, Cell | undefined>();
  if (!opened.has(name))
    cells.set(
      fn,
      opened.set(name, sourceOf(fn) === easySource ? openDirectly(fn, name) : openVariable(fn, name, true)),
    );
  return opened.get(name);
}
