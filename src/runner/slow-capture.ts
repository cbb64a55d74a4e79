// Capture holds the calling thread, which is the very thread that a timeout is meant to free. A place that keeps doing so is told.
import { readFileSync } from 'node:fs';
import QuickLRU from 'quick-lru';
import type { Trail } from '../capture/trail.ts';
import { sourceOf } from '../syntax/analyse.ts';

const SLOW_MS = 100;
const LEAST_OWN_MS = 30;
const SAMPLE_MS = 20;

/** A place in the code that makes calls, known by the text of its block. */
export interface Place {
  readonly source: string;
  state: 'new' | 'used' | 'warned';
}

const places = new QuickLRU<string, Place>({ maxSize: 1000 });

export function placeOf(fn: object): Place {
  const source = sourceOf(fn);
  let place = places.get(source);
  if (!place) places.set(source, (place = { source, state: 'new' }));
  return place;
}

/** How long this thread has, in all, been ready to run and had no core. Only Linux tells. */
function readStarvedMs(): number {
  try {
    return Number(readFileSync('/proc/thread-self/schedstat', 'latin1').split(' ')[1]) / 1e6 || 0;
  } catch {
    return 0;
  }
}

let starved = { ms: 0, at: -Infinity };

/** Call before a capture that may be slow. */
export function watchScheduler(time: number): void {
  if (time > starved.at + SAMPLE_MS) starved = { ms: readStarvedMs(), at: time };
}

/** A place's first call reads all its code, so it may be slow. `ms` leaves out whatever else is done only once. */
export function noteCapture(place: Place, ms: number, trail: Trail | undefined): void {
  if (place.state === 'new') return void (place.state = 'used');
  if (ms <= SLOW_MS || place.state === 'warned' || !trail) return;
  // On an overloaded machine any capture can take that long, and the block is not to blame.
  if (ms - (readStarvedMs() - starved.ms) < LEAST_OWN_MS) return;
  place.state = 'warned';
  const way = trail.describe(trail.costliest()).shown;
  process.emitWarning(
    `copying what a block uses held the calling thread for ${Math.round(ms)} ms\n` +
      `  block ${JSON.stringify(place.source.slice(0, 60))}${way ? `, mostly for ${way}` : ''}\n` +
      'Make or load that inside the block, send it as a Buffer with transfer(), or use timeLimited(), which copies what it captures once.',
    { code: 'HARDSTOP_SLOW_CAPTURE' },
  );
}
