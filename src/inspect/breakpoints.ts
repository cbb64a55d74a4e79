// A breakpoint on a function holds for all that are made at the same place. Setting and removing one costs more than all the
// rest of a call, so that of a block stands for as long as calls keep coming.
import { chores } from '../base/alarms.ts';
import { debuggerRun, idOf, post } from './session.ts';

const MOST_STANDING = 32;
const STAND_MS = 250;

/** By the place, for the run of the debugger in which they were set: switching it off removes them. */
let standing = { run: -1, breakpoints: new Map<object, { id: string; isInUse: boolean }>() };

function set(fn: object, condition: string | undefined): string {
  const request = { objectId: idOf(fn), condition };
  return post<{ breakpointId: string }>('Debugger.setBreakpointOnFunctionCall', request).breakpointId;
}

const remove = (breakpointId: string): unknown => post('Debugger.removeBreakpoint', { breakpointId });

function standingNow(): typeof standing.breakpoints {
  if (standing.run !== debuggerRun()) standing = { run: debuggerRun(), breakpoints: new Map() };
  return standing.breakpoints;
}

function removeStanding(keepsThoseInUse: boolean): void {
  const breakpoints = standingNow();
  for (const [place, breakpoint] of breakpoints) {
    if (!(keepsThoseInUse && breakpoint.isInUse) && breakpoints.delete(place)) remove(breakpoint.id);
    breakpoint.isInUse = false;
  }
}

let isSweeping = false;

function sweepSoon(): void {
  isSweeping = standingNow().size > 0;
  if (isSweeping) chores.after(STAND_MS, () => (removeStanding(true), sweepSoon()));
}

/**
 * Does `work` with a breakpoint at the entry of `fn`. With `place`, it is left standing, and its condition must always be the same.
 * `work` gets a name that only the functions made at that place have, and only until the debugger is switched off.
 */
export function withBreakpoint(
  fn: object,
  condition: string | undefined,
  work: (name: string) => void,
  place?: object,
): void {
  const breakpoints = standingNow();
  const stands = place && (breakpoints.has(place) || breakpoints.size < MOST_STANDING);
  const id = (place && breakpoints.get(place)?.id) ?? setBeside(fn, condition);
  if (stands) breakpoints.set(place, { id, isInUse: true });
  if (stands && !isSweeping) sweepSoon();
  work(`${debuggerRun()}:${id}`);
  if (!stands) remove(id);
}

/** A function can have only one. */
function setBeside(fn: object, condition: string | undefined): string {
  try {
    return set(fn, condition);
  } catch {
    removeStanding(false);
    return set(fn, condition);
  }
}
