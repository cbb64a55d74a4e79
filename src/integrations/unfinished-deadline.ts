import { Deadline } from '../index.ts';

const UNFINISHED = Symbol.for('hardstop.deadline.unfinished');

/**
 * Like `Deadline.current`, but a scope whose block has succeeded does not count. What still works from there is a timer or
 * a socket that the block left behind, most often a shared library's.
 */
export function unfinishedDeadline(checkpoint: string): Deadline | undefined {
  const { current } = Deadline;
  // Its `only` and `exclude` still count, since they hide the scopes around it too.
  if (!current?.covers(checkpoint)) return current;
  return (Reflect.get(Deadline, UNFINISHED) as () => Deadline | undefined)();
}
