import type { MessagePort } from 'node:worker_threads';
import { WORKER_SCRIPT } from '../base/stacks.ts';
import type { ThreadPlug } from './mailbox.ts';
import { ChildFd } from './messages.ts';

export interface WatchdogBoot {
  role: 'watchdog';
  memoryMb: number | undefined;
  /** Whether memory needs watching. */
  busy: Int32Array;
  /** The number of the last call whose deadline has moved, and where to. */
  moved: Float64Array;
  controls: Int32Array;
}

export interface OutlinerBoot {
  role: 'outliner';
  port: MessagePort;
  progress: Int32Array;
}

/** Each becomes 1. An order and an answer are on the port by then. */
export const SurveyWord = { Ordered: 0, DrewRandomness: 1, Answered: 2 } as const;

export interface SurveyorBoot {
  role: 'surveyor';
  port: MessagePort;
  words: Int32Array;
  depth: number;
}

/** What a fresh copy of the library is to become. */
export type Boot =
  | { role: 'thread'; plug: ThreadPlug; depth: number; cacheToFill: SharedArrayBuffer | undefined }
  | { role: 'borrowed'; plug: ThreadPlug }
  | { role: 'process'; memoryMb: number | undefined; depth: number }
  | WatchdogBoot
  | OutlinerBoot
  | SurveyorBoot;

/** On the global object, since a worker may hold more than one copy of the library. */
const DEPTH = Symbol.for('hardstop.depth');

/** A child process's only argument, until it has booted. */
export const PROCESS_MARK = 'hardstop-worker';

/** How many workers lie between this thread and the host, itself included. */
export const workerDepth = (): number => (Reflect.get(globalThis, DEPTH) as number | undefined) ?? 0;

export function setWorkerDepth(value: number | undefined): void {
  Object.defineProperty(globalThis, DEPTH, { value, configurable: true });
}

/** Whether this is a worker that is still running the application's preloads. */
export function isPreloading(): boolean {
  const data = process.getBuiltinModule('node:worker_threads').workerData as { boot?: Boot } | null;
  return workerDepth() === 0 && (data?.boot?.role === 'thread' || process.argv.at(-1) === PROCESS_MARK);
}

/** An expression that evaluates the worker's script, held in `source`, and gives its `boot` function. */
export const LOAD_WORKER = `process.getBuiltinModule('node:vm').runInThisContext(source, '${WORKER_SCRIPT}')(source)`;

/** Valid as a script and as a module, since a thread inherits `--input-type`. It hides its data from blocks. */
export const THREAD_BOOT = `{
  const data = process.getBuiltinModule('node:worker_threads').workerData, { source, bytecode, boot } = data;
  delete data.source; delete data.bytecode; delete data.boot;
  const script = new (process.getBuiltinModule('node:vm').Script)(source, { filename: '${WORKER_SCRIPT}', cachedData: bytecode });
  script.runInThisContext()(source)(boot, script);
}`;

/** For a child's standard input. The worker's script comes first on its own pipe; if the caller dies meanwhile, it just ends. */
export function processBoot(sourceLength: number, boot: Boot): string {
  return `{
    const bytes = Buffer.alloc(${sourceLength});
    for (let at = 0; at < bytes.length; ) at += require('node:fs').readSync(${ChildFd.In}, bytes, at, bytes.length - at) || process.exit();
    const source = bytes.toString('latin1');
    ${LOAD_WORKER}(${JSON.stringify(boot)});
  }`;
}
