// What the checkpoints of `autoCheck` call. Until the caller sets the word that they read, or the block opens a deadline of
// its own, they never get this far.
import { now } from '../base/time.ts';
import type { Countdown } from '../deadline/countdown.ts';
import { currentCountdown } from '../deadline/scope.ts';
import { Control, Due } from '../pipe/messages.ts';
import { expectChecks, sourceOf } from '../syntax/analyse.ts';
import { CHECK, DUE } from '../syntax/checks.ts';

/** The clock is read ever more seldom, down to once in this many steps, for as long as they take no longer than this. */
const LONGEST_STRIDE = 128;
const STRIDE_MS = 0.1;

let controls: Int32Array | undefined;
let isOn = false;
let hasOwnDeadlines = false;
let stride = 1;
let stepsLeft = 0;
let lookedAt = 0;
/** The countdown that was current at the last look after the limit. */
let lookedUnder: Countdown | undefined;
const thrown = new WeakSet<object>();

function check(): void {
  const isDue = controls![Control.Due] === Due.Yes;
  // After the limit, the first step outside a shield must throw.
  if ((--stepsLeft > 0 && (!isDue || currentCountdown() === lookedUnder)) || !isOn) return;
  const time = now();
  stepsLeft = stride = time - lookedAt < STRIDE_MS ? Math.min(2 * stride, LONGEST_STRIDE) : 1;
  lookedAt = time;
  const countdown = currentCountdown();
  if (isDue) lookedUnder = countdown;
  try {
    countdown?.check(undefined, true);
  } catch (error) {
    thrown.add(error as object);
    // Clean-up runs at full speed.
    if (!hasOwnDeadlines) controls![Control.Due] = Due.No;
    throw error;
  }
}

/** Whether a checkpoint that the application did not write has thrown it. */
export const isAutomatic = (error: unknown): boolean => thrown.has(error as object);

export function noteOwnDeadline(): void {
  hasOwnDeadlines = true;
  stepsLeft = stride = 1;
  Atomics.compareExchange(controls!, Control.Due, Due.No, Due.Perhaps);
}

/** Code that reads a function's source, to compile it elsewhere or to find its parameters, must see what was written. */
function hideChecks(): void {
  expectChecks();
  const apply: ProxyHandler<() => string>['apply'] = (toString, fn) =>
    typeof fn === 'function' ? sourceOf(fn) : Reflect.apply(toString, fn, []);
  Function.prototype.toString = new Proxy(Function.prototype.toString, { apply });
}

/** Call before any code with checkpoints is rebuilt. A borrowed thread has new words for each loan. */
export function installChecks(words: Int32Array): void {
  if (controls === words) return;
  if (!controls) hideChecks();
  controls = words;
  // V8 treats a global that is never written as a constant.
  for (const [name, value] of [[DUE, words] as const, [CHECK, check] as const])
    Object.defineProperty(globalThis, name, { value, configurable: true });
}

/** Code with checkpoints may have stayed in a package, and must not act in a call that did not ask for them. */
export function switchChecks(on: boolean): void {
  isOn = on;
  hasOwnDeadlines = false;
  lookedUnder = undefined;
  stepsLeft = 0;
}
