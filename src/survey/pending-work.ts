// State that tells of work under way on the calling thread. A worker that was told that a flush is scheduled, or that a slot is
// taken, would wait for ever.
import { isObject } from '../base/checks.ts';
import { sourceOf } from '../syntax/analyse.ts';
import { assigns, mentionOf } from '../syntax/skim.ts';
import { writersOf, type Holder } from './holders.ts';

const SCHEDULES =
  /\b(?:setTimeout|setInterval|setImmediate|nextTick|queueMicrotask)\(|(?:[sS]chedul|[fF]lush|[dD]rain|[dD]efer|Tick)\w*\(/;
const WAITS = /\.(?:then|finally)\(|\bawait\b|\bnew Promise\(/;
const QUEUE = /(?:queue|pending|waiting|waiters|batch|backlog)s?$/i;
const QUEUE_IN_TEXT = /(?:queue|pending|waiting|waiters|batch|backlog)s?(?:\.(?:length|push|shift|splice)\b|\[)/i;
/** A longer function is a whole module or class. */
const LONGEST_WRITER = 2500;

const sourcesOf = new WeakMap<object, string[]>();

/** Those of the holder's likely writers that mention `key`. */
export function sourcesNear(holder: Holder, key: string): string[] {
  const owner = holder.kind === 'variable' ? holder.place.neighbours! : holder;
  if (!sourcesOf.has(owner)) {
    const sources = writersOf(holder).map(sourceOf);
    sourcesOf.set(
      owner,
      sources.filter((source) => source.length <= LONGEST_WRITER && !source.startsWith('class')),
    );
  }
  return sourcesOf.get(owner)!.filter((source) => source.includes(key));
}

/** A list may be called a queue and merely wait for the package's next use. */
function isScheduledQueue(name: string, functions: object[]): boolean {
  if (!QUEUE.test(name)) return false;
  const sources = functions.map(sourceOf).filter((source) => source.length <= LONGEST_WRITER && source.includes(name));
  return sources.some((source) => SCHEDULES.test(source) || WAITS.test(source));
}

function isQueue({ kind, target, place }: Holder, functions: object[]): boolean {
  if (kind === 'variable') return false;
  const isContainer =
    Array.isArray(target) || (typeof target === 'object' && Object.getPrototypeOf(target) !== Object.prototype);
  if (isContainer && isScheduledQueue(place.name, functions)) return true;
  if (!Array.isArray(target) || !place.name) return false;
  const mention = mentionOf(place.name, true);
  const sources = (place.neighbours ?? []).map(sourceOf).filter((source) => source.length <= LONGEST_WRITER);
  const fills = new RegExp(String.raw`${mention}\.push\(`);
  const empties = new RegExp(String.raw`${mention}\.(?:shift|splice)\(`);
  return (
    sources.some((source) => fills.test(source) && (SCHEDULES.test(source) || WAITS.test(source))) &&
    sources.some((source) => empties.test(source))
  );
}

/** `functions` are all of the package's. */
export function isPendingWork(holder: Holder, key: unknown, functions: object[]): boolean {
  if ((holder.isQueue ??= isQueue(holder, functions))) return true;
  const value = holder.slots.get(key)?.at(-1);
  if (typeof key !== 'string' || holder.kind.endsWith('entries') || Array.isArray(holder.target)) return false;
  if (isObject(value)) return Array.isArray(value) && isScheduledQueue(key, functions);
  if (typeof value !== 'boolean' && typeof value !== 'number') return false;

  const isVariable = holder.kind === 'variable';
  const near = sourcesNear(holder, key);
  const mention = mentionOf(key, isVariable);
  const writing = (pattern: string): string[] => near.filter((source) => new RegExp(pattern).test(source));
  if (typeof value === 'boolean') {
    const setting = writing(String.raw`${mention}\s*=\s*(?:${value}|!${Number(!value)})\b`);
    const isTakenBack = writing(String.raw`${mention}\s*=\s*(?:${!value}|!${Number(value)})\b`).length > 0;
    return setting.some(
      (source) =>
        /\bsetInterval\(/.test(source) ||
        (isTakenBack && [SCHEDULES, WAITS, QUEUE_IN_TEXT].some((sign) => sign.test(source))),
    );
  }
  const counting = (sign: string): string[] =>
    writing(String.raw`[${sign}]{2}\s*${mention}|${mention}\s*(?:[${sign}][${sign}=]|=\s*${mention}\s*[${sign}])`);
  const [up, down] = [counting('+'), counting('-')];
  const all = sourcesNear(holder, '');
  if (up.length > 0 && down.length > 0 && all.some((source) => WAITS.test(source))) return true;
  return (
    [...up, ...down].some((source) => QUEUE_IN_TEXT.test(source)) ||
    near.some((source) => /\bsetInterval\(/.test(source) && assigns(source, key, isVariable))
  );
}

/** A variable that only ever counts up. A worker may have counted further than the caller, and must not go back. */
export function isCounter(holder: Holder): boolean {
  const { name } = holder.place;
  if (holder.kind !== 'variable' || typeof holder.slots.get(name)![0] !== 'number') return false;
  const mention = mentionOf(name, true);
  const step = new RegExp(String.raw`\+\+\s*${mention}|${mention}\s*(?:\+\+|\+=\s*1\b)`, 'g');
  const near = sourcesNear(holder, name);
  const isOtherwiseWritten = (source: string): boolean =>
    assigns(source.replace(step, ''), name, true) ||
    new RegExp(String.raw`--\s*${mention}|\[\s*(?:\+\+)?${mention}`).test(source);
  return near.some((source) => source.search(step) >= 0) && !near.some(isOtherwiseWritten);
}
