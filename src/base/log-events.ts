import { isObject, rule } from './checks.ts';
import { subscribe, type HardstopEvent } from './events.ts';

/** What `console`, pino and winston have in common. */
export interface Logger {
  info(line: string): unknown;
  warn?(line: string): unknown;
}

/** Fields whose values are our own words. Every other string may come from a user, and is quoted. */
const KEYWORD_FIELDS = new Set(['type', 'outcome', 'state', 'problem', 'strategy']);
const TROUBLE = new Set(['timeout', 'soft_timeout', 'stuck', 'exited', 'expired', 'timed_out', 'invalid', 'skew']);

const checkLogger = rule(
  'an object with an info() method, such as console',
  (value) => isObject(value) && typeof (value as Logger).info === 'function',
);

function quote(text: string): string {
  // JSON leaves these line breaks, terminal controls and direction marks as they are.
  return JSON.stringify(text).replace(
    /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function format(event: HardstopEvent): string {
  let line = 'source=hardstop';
  for (const [key, value] of Object.entries(event)) {
    // Most lines are of calls that copy nothing.
    if (key === 'captureMs' && value === 0) continue;
    if (typeof value === 'number') line += ` ${key}=${Number(value.toFixed(3))}`;
    else if (typeof value === 'string') line += ` ${key}=${KEYWORD_FIELDS.has(key) ? value : quote(value)}`;
  }
  return line;
}

/** Writes one `key=value` line an event: trouble to `warn`, the rest to `info`. Returns its undo. */
export function logEvents(logger: Logger = console): () => void {
  checkLogger(logger, 'logger');
  return subscribe((event) => {
    const troubled = Object.entries(event).some(([key, value]) => KEYWORD_FIELDS.has(key) && TROUBLE.has(value));
    if (troubled && logger.warn) logger.warn(format(event));
    else logger.info(format(event));
  });
}
