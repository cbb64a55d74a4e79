import type { EventEmitter } from 'node:events';
import { shield } from '../../index.ts';
import { replaceMethod, type Undo } from './patches.ts';

/** These are about a connection or a pool, not about one caller's statement. */
const SHARED = new Set<unknown>(['notification', 'notice', 'drain', 'error', 'end', 'acquire', 'release', 'remove']);

/** Otherwise their listeners would run under the deadline of whichever request opened the socket, or used it last. */
export function shieldSharedEvents(emitter: EventEmitter): Undo {
  return replaceMethod(emitter, 'emit', (emit) => (event, ...args) => {
    return SHARED.has(event) ? shield(null, () => emit(event, ...args)) : emit(event, ...args);
  });
}
