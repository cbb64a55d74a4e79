import { chores } from '../../base/alarms.ts';
import { cleanWorkerStack } from '../../base/stacks.ts';
import { now } from '../../base/time.ts';
import type { Channel } from '../channels/channel.ts';

const TRACE_LIMIT_MS = 100;

/**
 * Asks a worker where its block is, and gives `undefined` if it does not say in time. The answer may come as an interrupt, in the
 * middle of other code, so it is only noted, and looked for from an alarm.
 */
export function traceBlock(channel: Channel, done: (stack: string | undefined) => void): void {
  const givesUpAt = now() + TRACE_LIMIT_MS;
  let stack: string | undefined;
  const giveUp = channel.trace((answer) => (stack = answer));
  const look = (): void => {
    if (stack === undefined && now() < givesUpAt) return void chores.after(1, look);
    giveUp();
    done((stack && cleanWorkerStack(stack)) || undefined);
  };
  look();
}
