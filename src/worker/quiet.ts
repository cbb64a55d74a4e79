// Whether a block that has been stopped has left nothing behind. Some work shows only as the event loop turns, and the block must
// not be woken by that.
import { asyncWrapProviders, createHook, executionAsyncResource } from 'node:async_hooks';
import { ChildFd } from '../pipe/messages.ts';
import type { Channel } from './channel.ts';
import { findHiddenWork, findLeftovers, hasAtomicWaits, mayBeOwedAnswer } from './leftovers.ts';

const turn = setImmediate;
const { nextTick } = process;

/** What Node's jobs, requests and handles have, and its timers and promises lack. */
interface Native {
  getProviderType?(): number;
  fd?: number;
}

/** Whether it is I/O, and neither the inspector's nor the pipe from a process's caller. */
function mayBeBlocks(resource: Native, channel: Channel): boolean {
  const provider = resource.getProviderType?.();
  if (provider === undefined || provider === Reflect.get(asyncWrapProviders, 'INSPECTORJSBINDING')) return false;
  return channel.sharesMemory || resource.fd !== ChildFd.In;
}

/** `done` is called once, and before any I/O of the block's has called back. */
export function awaitQuiet(channel: Channel, done: (isQuiet: boolean) => void): void {
  let isOver = false;
  const hook = createHook({ before: () => mayBeBlocks(executionAsyncResource(), channel) && end(false) });

  function end(isQuiet: boolean): void {
    if (isOver) return;
    isOver = true;
    hook.disable();
    done(isQuiet);
  }

  function look(mayWait: boolean): void {
    if (isOver) return;
    const leftovers = hasAtomicWaits() ? 'callbacks' : findLeftovers();
    // On a busy machine a hidden job may be seen where there is none, so that look is repeated until the caller gives up.
    if (leftovers === 'none') findHiddenWork(channel, (found) => (found ? look(true) : end(true)));
    // The request that last woke the block may still be listed.
    else if (leftovers === 'io' && mayWait) turn(() => turn(() => nextTick(look, false)));
    else end(false);
  }

  if (mayBeOwedAnswer()) return done(false);
  look(true);
  if (!isOver) hook.enable();
}
