// An editor's debugger attaches to every thread, and so holds each of hardstop's own pauses there. See base/pausing-threads.ts.
import { chores, type Alarm } from '../../base/alarms.ts';
import { mayBeDebugged } from '../../base/debugging.ts';
import { isPausing } from '../../base/pausing-threads.ts';
import { now } from '../../base/time.ts';
import { tryAttachToThread, type Send } from './thread-inspector.ts';

/** A debugger can be let in at any time, by a signal. */
const LOOK_MS = { undebugged: 1000, debugged: 50, held: 2 };

/** The looks at all threads fall together, so that an idle pool wakes the caller no more often for being large. */
const nextMultipleOf = (ms: number): number => (Math.floor(now() / ms) + 1) * ms;

/** Tells the thread to go on whenever it is held in such a pause. Returns the function that stops watching. */
export function resumeWhenHeld(thread: { readonly id: number | undefined }): () => void {
  let alarm: Alarm;
  let detach: (() => void) | undefined;
  let send: Send | undefined;

  const attached = (line: Send): void => {
    send = line;
    send('Debugger.enable', { maxScriptsCacheSize: 0 });
    send('Debugger.setSkipAllPauses', { skip: true });
  };
  const letGo = (): void => {
    send?.('Debugger.disable');
    detach?.();
    detach = send = undefined;
  };
  const look = (): void => {
    const { id } = thread;
    const state = !mayBeDebugged() ? 'undebugged' : id !== undefined && isPausing(id) ? 'held' : 'debugged';
    if (state === 'held') detach ??= tryAttachToThread(id, { attached });
    else letGo();
    // One that comes before Node has begun to wait is lost, so it is repeated.
    send?.('Debugger.resume');
    alarm = chores.set(nextMultipleOf(LOOK_MS[state]), look);
  };

  alarm = chores.after(LOOK_MS.debugged, look);
  return () => {
    chores.cancel(alarm);
    letGo();
  };
}
