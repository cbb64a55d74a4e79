import { fileURLToPath } from 'node:url';

/** Stands for hardstop's own code in a worker's stack traces. */
export const WORKER_SCRIPT = 'hardstop:worker';

/** More than a stack holds. Beside an attached debugger, an infinite limit overflows in the V8 of Node 26, which aborts. */
const MOST_FRAMES = 1_000_000;

const isFrame = (line: string): boolean => line.startsWith('    at ');

function mapFrame(frame: string): string {
  return frame.replace(
    /((?:file:\/\/|\/|\w:\\)[^()]*):(\d+):(\d+)(?=\)?$)/,
    (whole, file: string, line: string, column: string) => {
      const entry = process
        .getBuiltinModule('node:module')
        .findSourceMap(file)
        ?.findEntry(Number(line) - 1, Number(column) - 1);
      if (!entry || !('originalSource' in entry) || !entry.originalSource) return whole;
      const source = entry.originalSource.startsWith('file:')
        ? fileURLToPath(entry.originalSource)
        : entry.originalSource;
      return `${source}:${entry.originalLine + 1}:${entry.originalColumn + 1}`;
    },
  );
}

/** The frames under `below`, the innermost first. No formatter runs. Gives `undefined` where `Error` is frozen. */
export function callSites(limit: number, below: (...args: never[]) => unknown): NodeJS.CallSite[] | undefined {
  const { stackTraceLimit, prepareStackTrace } = Error;
  const here: { stack?: unknown } = {};
  if (!Reflect.set(Error, 'stackTraceLimit', Math.min(limit, MOST_FRAMES))) return undefined;
  Reflect.set(Error, 'prepareStackTrace', (_: Error, frames: NodeJS.CallSite[]) => frames);
  Error.captureStackTrace(here, below);
  const frames = here.stack;
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  Reflect.set(Error, 'prepareStackTrace', prepareStackTrace);
  return Array.isArray(frames) ? frames : undefined;
}

/** Drops the worker's own frames. Only this thread has the application's source maps, so they are applied here. */
export function cleanWorkerStack(stack: string): string {
  const lines = stack.split('\n').filter((line) => !(isFrame(line) && line.includes(WORKER_SCRIPT)));
  while (lines.length > 0 && /^ {4}at (.* \()?node:internal\/process\//.test(lines.at(-1)!)) lines.pop();
  return lines.map((line) => (process.sourceMapsEnabled && isFrame(line) ? mapFrame(line) : line)).join('\n');
}

/** Adds the frames above `below` to an error that was made elsewhere, so that its stack shows who was waiting. */
export function appendCallerStack(error: unknown, below: (...args: never[]) => unknown, keepFrames: boolean): void {
  const stack: unknown = error instanceof Error ? error.stack : undefined;
  if (typeof stack !== 'string') return;
  const here = { stack: '' };
  Error.captureStackTrace(here, below);
  const own = stack.split('\n').filter((line) => keepFrames || !isFrame(line));
  const caller = String(here.stack)
    .split('\n')
    .filter((line) => isFrame(line) && !line.includes('node:internal/process/'));
  Reflect.set(error as Error, 'stack', [...own, ...caller].join('\n'));
}
