// How the calling thread hears from its worker threads: they all ring one shared word.
import { Alarms, chores } from '../../base/alarms.ts';
import { detached, now, whenNotified } from '../../base/time.ts';
import { Spinner } from '../../pipe/spinner.ts';

const SPIN_MS = 0.05;
/** A caller that awaits in a loop lets its event loop turn at least this often. */
const SLICE_MS = 0.8;

/** The alarms that end calls. They go by the real clock, and are punctual. */
export const limits = new Alarms(now, 2);

export const wakeWord = new Int32Array(new SharedArrayBuffer(4));

export interface Pollable {
  /** Delivers what has come. Returns whether that was anything. */
  poll(): boolean;
}

let sources: Pollable[] = [];
const spinner = new Spinner();
const resolved = Promise.resolve();
let isListening = false;
let isExpecting = false;
let turnedAt = -Infinity;

function pollAll(): boolean {
  let any = false;
  for (const source of sources) any = source.poll() || any;
  return any;
}

/** Waits before it polls, so that no ring can fall between the two. */
function listen(): void {
  isListening = sources.length > 0;
  if (!isListening) return;
  whenNotified(wakeWord, 0, Infinity, () => {
    turnedAt = now();
    listen();
    pollAll();
  });
}

export function addSource(source: Pollable): void {
  sources = [...sources, source];
  if (!isListening) detached(listen);
}

export function removeSource(source: Pollable): void {
  sources = sources.filter((each) => each !== source);
}

function watchForReply(): void {
  isExpecting = false;
  if (now() - turnedAt > SLICE_MS) return;
  const seen = Atomics.load(wakeWord, 0);
  if (!pollAll() && spinner.watch(wakeWord, 0, seen, SPIN_MS)) pollAll();
}

/** A request has gone out. Once the caller's own code has had its turn, look out for a quick reply. */
export function expectReply(): void {
  if (isExpecting) return;
  isExpecting = true;
  void resolved.then(watchForReply);
}

/** Does the event loop's work for the pools while the thread is blocked. */
export function blockUntil(isDone: () => boolean): void {
  for (;;) {
    const seen = Atomics.load(wakeWord, 0);
    pollAll();
    if (isDone()) return;
    const time = now();
    if (chores.next <= time) chores.ringDue();
    if (limits.next <= time) limits.ringDue();
    if (isDone()) return;
    if (!spinner.watch(wakeWord, 0, seen, SPIN_MS))
      Atomics.wait(wakeWord, 0, seen, Math.min(limits.next, chores.next) - now());
  }
}
