// Capture holds the calling thread, which is the very thread that a timeout is meant to free. A place that keeps doing so is told.
import QuickLRU from 'quick-lru';
import type { Trail } from '../capture/trail.ts';
import { sourceOf } from '../syntax/analyse.ts';

const SLOW_MS = 100;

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

/** A place's first call reads its code and searches its packages, once and for all, so it may be slow. */
export function noteCapture(place: Place, ms: number, trail: Trail | undefined): void {
  if (place.state === 'new') return void (place.state = 'used');
  if (ms <= SLOW_MS || place.state === 'warned') return;
  place.state = 'warned';
  const way = trail?.describe(trail.costliest()).shown;
  process.emitWarning(
    `copying what a block uses held the calling thread for ${Math.round(ms)} ms\n` +
      `  block ${JSON.stringify(place.source.slice(0, 60))}${way ? `, mostly for ${way}` : ''}\n` +
      'Make or load that inside the block, send it as a Buffer with transfer(), or use timeLimited(), which copies what it captures once.',
    { code: 'HARDSTOP_SLOW_CAPTURE' },
  );
}
