// The clock that deadlines read, and the two ways in which a test may take it over.
import { Alarms } from '../base/alarms.ts';
import { now } from '../base/time.ts';

let offset = 0;
let frozenAt: number | undefined;
let freezes = 0;
let disabled: boolean | undefined;

export function readClock(): number {
  return frozenAt ?? now() + offset;
}

export const deadlineAlarms = new Alarms(readClock);

/** Stops the clock until the returned function is called. */
export function freezeClock(): () => void {
  // A whole number, so that sums of round durations come out exactly.
  frozenAt ??= Math.ceil(readClock());
  freezes++;
  return () => {
    if (--freezes > 0) return;
    // Time goes on from where the test left it: what has expired stays expired.
    offset = frozenAt! - now();
    frozenAt = undefined;
  };
}

/** Stops at each alarm on the way, so that its listeners see the time at which it was due. */
export function advanceClock(ms: number): void {
  const target = readClock() + ms;
  while (deadlineAlarms.next <= target) {
    frozenAt = Math.max(readClock(), deadlineAlarms.next);
    deadlineAlarms.ringDue();
  }
  frozenAt = Math.max(readClock(), target);
}

export function setDisabled(value: boolean): void {
  disabled = value;
}

export function isDisabled(): boolean {
  if (disabled === undefined) {
    disabled = /^(1|true)$/i.test(process.env['HARDSTOP_DISABLE'] ?? '');
    if (disabled) {
      process.emitWarning('HARDSTOP_DISABLE is set: nothing expires, and blocks run on the calling thread.', {
        code: 'HARDSTOP_DISABLED',
      });
    }
  }
  return disabled;
}
