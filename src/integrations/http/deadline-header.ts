// `X-TIMEx-Deadline`, read and written.
import { AsyncLocalStorage } from 'node:async_hooks';

export const DEADLINE_HEADER = 'X-TIMEx-Deadline';
export const LONGEST_HEADER = 256;

/** Where a propagated deadline began, and how many services it has passed through. */
export interface Hop {
  origin: string | undefined;
  depth: number;
}

export interface SentDeadline extends Hop {
  ms: number;
  /** How far the sender's clock is ahead of ours, if it says. */
  skewMs: number | undefined;
}

const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:?\d\d)$/;
const FORMS = new Map([
  ['ms', /^(inf|\d+(\.\d+)?)$/],
  ['wall', ISO_TIME],
  ['now', ISO_TIME],
  ['origin', /^[\w.-]{1,64}$/],
  ['depth', /^\d{1,15}$/],
]);

function readFields(text: string): Map<string, string> | undefined {
  const fields = new Map<string, string>();
  for (const part of text.split(';')) {
    if (part.trim() === '') continue;
    const equals = part.indexOf('=');
    const key = part.slice(0, equals).trim();
    const value = part.slice(equals + 1).trim();
    // An unknown key passes, so that a newer sender keeps its deadline.
    if (equals < 0 || fields.has(key) || FORMS.get(key)?.test(value) === false) return undefined;
    fields.set(key, value);
  }
  return fields;
}

/** Gives `undefined` for an invalid header. */
export function parseDeadline(text: string, wallClock: number): SentDeadline | undefined {
  // Node decodes headers as Latin-1, so a character is a byte.
  const fields = text.length <= LONGEST_HEADER ? readFields(text) : undefined;
  if (!fields || fields.has('ms') === fields.has('wall')) return undefined;
  const [ms, wall, now] = [fields.get('ms'), fields.get('wall'), fields.get('now')];
  const senderClock = now === undefined ? wallClock : Date.parse(now);
  // Both times come from the sender's clock, so skew does not change their difference.
  const left = wall === undefined ? (ms === 'inf' ? Infinity : Number(ms)) : Date.parse(wall) - senderClock;
  if (Number.isNaN(left) || Number.isNaN(senderClock)) return undefined;
  return {
    ms: Math.max(0, left),
    skewMs: now === undefined ? undefined : senderClock - wallClock,
    origin: fields.get('origin'),
    depth: Number(fields.get('depth') ?? 0),
  };
}

export function formatDeadline(remainingMs: number, hop: Hop | undefined): string {
  // Rounded down, so that no hop adds time. Larger numbers would print with an exponent.
  const ms = remainingMs > Number.MAX_SAFE_INTEGER ? 'inf' : Math.floor(remainingMs);
  const origin = hop?.origin === undefined ? '' : `;origin=${hop.origin}`;
  return `ms=${ms}${origin};depth=${(hop?.depth ?? 0) + 1}`;
}

const HOPS = Symbol.for('hardstop.http.hops');

/** The hop of the request being served. Global, because `hardstop/fastify` sets it and `hardstop/http` reads it. */
export function hops(): AsyncLocalStorage<Hop | undefined> {
  if (!(HOPS in globalThis)) Object.defineProperty(globalThis, HOPS, { value: new AsyncLocalStorage() });
  return Reflect.get(globalThis, HOPS);
}
