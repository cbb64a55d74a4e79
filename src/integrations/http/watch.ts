import { shield, type Deadline } from '../../index.ts';

/**
 * Calls `listener` when `deadline` expires, wherever a `reset` moves that, and at once if it has. Returns its undo.
 * The deadline's own signal would hold an alarm until the end; a follower can be cleared without lifting the limit.
 */
export function watch(deadline: Deadline, listener: () => void): () => void {
  const follower = shield(deadline, (own) => own);
  const { signal } = follower;
  if (signal.aborted) listener();
  else signal.addEventListener('abort', listener);
  return () => {
    signal.removeEventListener('abort', listener);
    follower.reset(null);
  };
}
