// What the checkpoints of `autoCheck` call. Until the caller sets the word that they read, or the block opens a deadline of
// its own, they never get this far.
import { callSites } from '../base/stacks.ts';
import { now } from '../base/time.ts';
import type { Countdown } from '../deadline/countdown.ts';
import { currentCountdown } from '../deadline/scope.ts';
import { Control, Due } from '../pipe/messages.ts';
import { expectChecks, sourceOf } from '../syntax/analyse.ts';
import { CHECK, DUE, HOLD } from '../syntax/checks.ts';
import type { Channel } from './channel.ts';

/**
 * The clock is read ever more seldom, down to once in this many steps, for as long as they take no longer than this. Since the
 * next ones may be slow, it is also read at each reminder from the caller.
 */
const LONGEST_STRIDE = 128;
const STRIDE_MS = 0.1;
const SHORT_CALLBACK_MS = 10;
const CALLBACK_DEPTH = 50;
/** Node's modules that only call on for whoever has called them. */
const PASSING_ON = /^node:(events|async_hooks|internal\/async_local_storage)/;

const NEVER = (): boolean => false;

let channel: Channel | undefined;
let controls: Int32Array | undefined;
let isOn = false;
/** Whether the block has yet to wait for the event loop. In a process, it is itself run from a stream's callback. */
let isBeginning = NEVER;
let hasOwnDeadlines = false;
let stride = 1;
let stepsLeft = 0;
let lookedAt = 0;
/** The countdown that was current at the last look after the limit. */
let lookedUnder: Countdown | undefined;
/** One for each `catch` or `finally` that began after the time was up, and has not ended. */
const holds = new Set<object>();
/** When the callback that is running now was first spared. */
let sparedAt: number | undefined;
const thrown = new WeakSet<object>();

/** Whether Node has called the running code, as a timer or a stream does, and no `await` has resumed it. */
function isInCallback(): boolean {
  const files = callSites(CALLBACK_DEPTH, isInCallback)?.map((frame) => frame.getFileName() ?? '') ?? [];
  const caller = files.find((file) => file.startsWith('node:') && !PASSING_ON.test(file));
  return caller !== undefined && !caller.endsWith('task_queues');
}

/** Nothing can catch a throw from a callback, and a promise that it would have settled stays pending. So a short one is spared. */
function isSpared(time: number): boolean {
  if (sparedAt !== undefined) return time < sparedAt + SHORT_CALLBACK_MS;
  if (isBeginning() || !isInCallback()) return false;
  sparedAt = time;
  void Promise.resolve().then(() => {
    sparedAt = lookedUnder = undefined;
    stepsLeft = 0;
  });
  return true;
}

function hold(): (() => void) | undefined {
  if (!isOn || !currentCountdown()?.expired) return undefined;
  const release = (): void => {
    holds.delete(release);
    stepsLeft = 0;
  };
  holds.add(release);
  return release;
}

function askForReminder(): void {
  controls![Control.AwaitsReminder] = 1;
  channel!.send({ type: 'remind' });
}

function check(): void {
  const isDue = controls![Control.Due] === Due.Yes;
  const awaitsReminder = controls![Control.AwaitsReminder] === 1;
  // After the limit, the first step outside a shield must throw.
  if ((--stepsLeft > 0 && awaitsReminder && (!isDue || currentCountdown() === lookedUnder)) || !isOn) return;
  const time = now();
  stepsLeft = stride = time - lookedAt < STRIDE_MS ? Math.min(2 * stride, LONGEST_STRIDE) : 1;
  lookedAt = time;
  if (stride > 1 && !awaitsReminder) askForReminder();
  const countdown = currentCountdown();
  if (isDue) lookedUnder = countdown;
  if (holds.size > 0 || !countdown?.wouldThrowOnce || isSpared(time)) return;
  try {
    countdown.check(undefined, true);
  } catch (error) {
    thrown.add(error as object);
    // Clean-up runs at full speed.
    if (!hasOwnDeadlines) controls![Control.Due] = Due.No;
    throw error;
  }
}

/** Whether a checkpoint that the application did not write has thrown it. */
export const isAutomatic = (error: unknown): boolean => thrown.has(error as object);

/** The worker's own timer may tell the block's signal before the caller has set the word. */
export function noteLimit(): void {
  controls![Control.Due] = Due.Yes;
}

/** The throw has only ended a task that nothing awaits, so the block's next step gets another. */
export function throwAgain(countdown: Countdown): void {
  countdown.forgetThrow();
  stepsLeft = 0;
  noteLimit();
}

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
export function installChecks(caller: Channel): void {
  if (channel === caller) return;
  if (!channel) hideChecks();
  channel = caller;
  controls = caller.controls;
  // V8 treats a global that is never written as a constant.
  for (const [name, value] of [[DUE, controls] as const, [CHECK, check] as const, [HOLD, hold] as const])
    Object.defineProperty(globalThis, name, { value, configurable: true });
}

/** Code with checkpoints may have stayed in a package, and must not act in a call that did not ask for them. */
export function switchChecks(beginning: (() => boolean) | undefined): void {
  isOn = beginning !== undefined;
  isBeginning = beginning ?? NEVER;
  hasOwnDeadlines = false;
  lookedUnder = sparedAt = undefined;
  stepsLeft = 0;
  if (holds.size > 0) holds.clear();
}
