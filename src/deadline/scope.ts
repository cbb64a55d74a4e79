import { AsyncLocalStorage } from 'node:async_hooks';
import { events, type CallEvent } from '../base/events.ts';
import type { Countdown } from './countdown.ts';

/** `null` hides every enclosing deadline; `undefined` leaves the one that a worker gave its block. */
type Store = Countdown | null | undefined;

// Made on first use: before Node 24 it hooks every promise in the process.
let storage: AsyncLocalStorage<Store> | undefined;
let blockCountdown: (() => Countdown) | undefined;
let onOpen: (() => void) | undefined;

function openStorage(): AsyncLocalStorage<Store> {
  onOpen?.();
  return (storage ??= new AsyncLocalStorage());
}

export function currentCountdown(): Countdown | undefined {
  const store = storage?.getStore();
  let countdown = store === undefined ? blockCountdown?.() : (store ?? undefined);
  while (countdown?.stopped) countdown = countdown.parent;
  return countdown;
}

/** The current countdown, passing over those whose blocks have succeeded. */
export function unfinishedCountdown(): Countdown | undefined {
  let countdown = currentCountdown();
  while (countdown && (countdown.stopped || countdown.result.succeeded)) countdown = countdown.parent;
  return countdown;
}

export function runUnder<T>(countdown: Countdown | null, block: () => T): T {
  return openStorage().run(countdown, block);
}

/** A listener that ships its logs over HTTP must not be refused by the deadline that it reports on. */
export function publishOutsideDeadline(event: CallEvent): void {
  if (currentCountdown()) runUnder(null, () => events.publish(event));
  else events.publish(event);
}

export function enter(countdown: Countdown): void {
  openStorage().enterWith(countdown);
}

/** Returns a function that makes today's scope the current one again, for when `finally` blocks have been skipped. */
export function markScope(): () => void {
  const store = storage?.getStore();
  return () => storage?.enterWith(store);
}

/**
 * A worker runs one block at a time, so its deadline needs no async tracking. Drops the last block's scopes.
 * `opened` hears of each scope that the block opens.
 */
export function openBlockScope(countdown: (() => Countdown) | undefined, opened?: () => void): void {
  onOpen = opened;
  storage?.disable();
  storage = undefined;
  blockCountdown = countdown;
}
