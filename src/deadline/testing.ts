import { checkFunction, numberRule } from '../base/checks.ts';
import { subscribe, type HardstopEvent } from '../base/events.ts';
import { advanceClock, freezeClock, setDisabled } from './clock.ts';
import { whenEnded } from './with-deadline.ts';

export interface VirtualClock {
  /** Moves every deadline on, and fires the signals of those that expire, in order. */
  advance(seconds: number): void;
}

/** An array that grows as events come. */
export type CollectedEvents = HardstopEvent[] & Disposable & { stop(): void };

const checkStep = numberRule('a finite number of seconds, 0 or more', (value) => value >= 0 && value < Infinity);

/** Stops the clock of every deadline in this thread until `block` has ended. Limits in workers stay real. */
export function withVirtualClock<T>(block: (clock: VirtualClock) => T): T {
  checkFunction(block, 'block');
  const thaw = freezeClock();
  let ended = false;
  const clock: VirtualClock = {
    advance(seconds) {
      checkStep(seconds, 'seconds');
      if (ended) throw new Error('this virtual clock has ended; await everything that uses it inside withVirtualClock');
      advanceClock(seconds * 1000);
    },
  };
  return whenEnded(
    () => block(clock),
    () => {
      ended = true;
      thaw();
    },
  );
}

/** Collects events until `stop()`. */
export function collectEvents(): CollectedEvents {
  const collected: HardstopEvent[] = [];
  const stop = { value: subscribe((event) => collected.push(event)) };
  return Object.defineProperties(collected, { stop, [Symbol.dispose]: stop }) as CollectedEvents;
}

/** From now on nothing expires, and blocks run on the calling thread, so that breakpoints and mocks work. */
export function disableDeadlines(): void {
  setDisabled(true);
}

/** Undoes `disableDeadlines()` and `HARDSTOP_DISABLE`. */
export function enableDeadlines(): void {
  setDisabled(false);
}
