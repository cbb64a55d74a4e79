// Destroys streams that are sent after the 503. They would wait for ever on a closed response, and keep their files open.
import type { ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import { callSites } from '../../base/stacks.ts';

/**
 * From Node 24 on, `pipeline` throws at a closed destination before it has taken charge of its source, and never shows us
 * that source. So it alone is told that the response is open. Others get the truth, since a loop may be waiting for it.
 */
function hideFromPipeline(response: ServerResponse, flag: 'closed' | 'destroyed'): void {
  if (!(flag in response)) return;
  // Node keeps one flag in a field, and the other behind an inherited getter.
  const prototype = Object.getPrototypeOf(response) as object;
  const isField = Object.hasOwn(response, flag);
  let field = response[flag];
  const get = (): boolean =>
    (isField ? field : Reflect.get(prototype, flag, response)) &&
    callSites(1, get)?.[0]?.getFileName() !== 'node:internal/streams/pipeline';
  const set = (value: boolean): void => {
    if (isField) field = value;
    else Reflect.set(prototype, flag, value, response);
  };
  Object.defineProperty(response, flag, { configurable: true, get, set });
}

export function destroyLateStreams(response: ServerResponse, isLate: () => boolean, reason: Error): void {
  response.on('pipe', (source: Partial<Readable>) => {
    if (isLate()) source.on?.('error', () => undefined).destroy?.(reason);
  });
  hideFromPipeline(response, 'closed');
  hideFromPipeline(response, 'destroyed');
}
