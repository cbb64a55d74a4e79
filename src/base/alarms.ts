import { now, wakeAfter } from './time.ts';

/** A wake-up cannot be cancelled, so none is set further ahead than this. */
const LONGEST_WAIT_MS = 60_000;

export interface Alarm {
  readonly at: number;
  readonly ring: () => void;
  /** Its place in the heap; -1 once it has rung or been cancelled. */
  index: number;
}

/**
 * Any number of alarms on one timer that fake timers cannot reach. An alarm never rings early, takes any delay, and keeps
 * no process alive.
 */
export class Alarms {
  readonly #heap: Alarm[] = [];
  /** When the wake-ups that are under way will come, the soonest last. */
  readonly #wakeUps: number[] = [];
  readonly #read: () => number;
  readonly #leadMs: number;

  /**
   * Timers count in whole milliseconds. With `leadMs`, the thread wakes up to that much ahead and spins out the rest: if it
   * slept again, it might have to win its core back from the very block that it is to stop.
   */
  constructor(read: () => number, leadMs = 0) {
    this.#read = read;
    this.#leadMs = leadMs;
  }

  get next(): number {
    return this.#heap[0]?.at ?? Infinity;
  }

  set(at: number, ring: () => void): Alarm {
    const alarm = { at, ring, index: -1 };
    if (at === Infinity) return alarm;
    this.#settle(alarm, this.#heap.push(alarm) - 1);
    if (alarm.index === 0) this.#arm();
    return alarm;
  }

  after(ms: number, ring: () => void): Alarm {
    return this.set(this.#read() + ms, ring);
  }

  cancel(alarm: Alarm | undefined): void {
    if (!alarm || alarm.index < 0) return;
    const last = this.#heap.pop()!;
    if (last !== alarm) this.#settle(last, alarm.index);
    alarm.index = -1;
  }

  clear(): void {
    while (this.#heap.length > 0) this.#heap.pop()!.index = -1;
  }

  /** Returns whether any alarm rang for good, without another being set in its place. */
  ringDue(): boolean {
    const time = this.#read();
    const before = this.#heap.length;
    try {
      while (this.next <= time) {
        const alarm = this.#heap[0]!;
        this.cancel(alarm);
        alarm.ring();
      }
      return this.#heap.length < before;
    } finally {
      this.#arm();
    }
  }

  #arm(): void {
    if (this.#heap.length === 0) return;
    const delay = Math.min(this.next - this.#read() - this.#leadMs / 2, LONGEST_WAIT_MS);
    const at = now() + Math.max(delay, 1);
    if (this.#wakeUps.length > 0 && this.#wakeUps[this.#wakeUps.length - 1]! <= at + 0.1) return;
    this.#wakeUps.push(at);
    wakeAfter(delay, () => {
      this.#wakeUps.splice(this.#wakeUps.lastIndexOf(at), 1);
      const horizon = this.#read() + this.#leadMs;
      // Whoever waits on an alarm must hear of it before the thread waits for another.
      while (!this.ringDue() && this.#leadMs > 0 && this.next <= horizon) {
        while (this.#read() < this.next);
      }
    });
  }

  /** Puts `alarm` in the gap at `index`, then moves it up or down to where it belongs. */
  #settle(alarm: Alarm, index: number): void {
    const heap = this.#heap;
    for (;;) {
      let other = (index - 1) >> 1;
      if (index === 0 || heap[other]!.at <= alarm.at) {
        other = 2 * index + 1;
        if (other + 1 < heap.length && heap[other + 1]!.at < heap[other]!.at) other++;
        if (other >= heap.length || heap[other]!.at >= alarm.at) break;
      }
      (heap[index] = heap[other]!).index = index;
      index = other;
    }
    (heap[index] = alarm).index = index;
  }
}

/** For chores that need no precision. */
export const chores = new Alarms(now);
