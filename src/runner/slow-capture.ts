// Capture holds the calling thread, which is the very thread that a timeout is meant to free. A place that keeps doing so is told.
import { readFileSync } from 'node:fs';
import QuickLRU from 'quick-lru';
import type { Trail } from '../capture/trail.ts';
import { sourceOf } from '../syntax/analyse.ts';

const SLOW_MS = 100;
const LEAST_OWN_MS = 30;
/** In entries of a tape. It takes some milliseconds to write that many. */
const LARGE_COST = 200_000;

/** A place in the code that makes calls, known by the text of its block. */
export interface Place {
  readonly source: string;
  state: 'new' | 'used' | 'warned';
  /** Set while its last capture was slow. */
  starvedMs?: number | undefined;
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

/** Call before a capture. Asking the scheduler takes time, so it is asked only for a place that has been slow before. */
export function watchScheduler(place: Place): void {
  if (place.starvedMs !== undefined && place.state !== 'warned') place.starvedMs = readStarvedMs();
}

/** On an overloaded machine even the smallest capture can be slow, and the block is not to blame. */
function isToBlame({ starvedMs }: Place, ms: number, trail: Trail): boolean {
  return trail.cost > LARGE_COST || (starvedMs !== undefined && ms - (readStarvedMs() - starvedMs) > LEAST_OWN_MS);
}

/** A place's first call reads all its code, so it may be slow. `ms` leaves out whatever else is done only once. */
export function noteCapture(place: Place, ms: number, trail: Trail | undefined): void {
  const { state } = place;
  if (state === 'new') place.state = 'used';
  if (state === 'warned' || !trail) return;
  if (ms <= SLOW_MS || state === 'new') return void (place.starvedMs = undefined);
  if (!isToBlame(place, ms, trail)) return void (place.starvedMs = 0);
  place.state = 'warned';
  const way = trail.describe(trail.costliest()).shown;
  process.emitWarning(
    `copying what a block uses held the calling thread for ${Math.round(ms)} ms\n` +
      `  block ${JSON.stringify(place.source.slice(0, 60))}${way ? `, mostly for ${way}` : ''}\n` +
      'Make or load that inside the block, send it as a Buffer with transfer(), or use timeLimited(), which copies what it captures once.',
    { code: 'HARDSTOP_SLOW_CAPTURE' },
  );
}
