// The flags and the environment that a new worker starts with.
import { Worker, type WorkerOptions } from 'node:worker_threads';
import { isPreloading, THREAD_BOOT, workerDepth } from './boot.ts';

type Variables = Record<string, string | undefined>;

export interface StartSettings {
  env?: Variables | undefined;
  execArgv?: string[] | undefined;
  skipsPreloads?: boolean;
}

/** Flags that say what to run, or that only one process can have. The second group takes a value. */
const HOST_ONLY = /^(-i|--interactive|--inspect.*|--debug-port.*|--watch.*|--test.*|--(eval|print|input-type|run)=.*)$/;
const HOST_ONLY_WITH_VALUE =
  /^(-e|-p|-pe|--eval|--print|--input-type|--run|--inspect-port|--watch-path|--test-(reporter.*|name-pattern|concurrency|timeout))$/;
const DEBUGGING = /^"?--inspect/;
const WAITS_FOR_DEBUGGER = /--inspect-(brk|wait)/;
const PRELOAD = /^"?--(require|import)=/;
const PRELOAD_WITH_VALUE = /^(-r|--require|--import)$/;

/** Workers this far from the host start theirs with no preloads, in case one of those makes a call of its own later on. */
const MOST_PRELOADED_DEPTH = 3;

function without(flags: string[], alone: RegExp, withValue: RegExp): string[] {
  return flags.filter(
    (flag, index) => ![flag, flags[index - 1] ?? ''].some((each) => withValue.test(each)) && !alone.test(flag),
  );
}

/** A preload that makes a call would otherwise run again in that call's worker, and so on without end. */
export const mustSkipPreloads = (): boolean => isPreloading() || workerDepth() >= MOST_PRELOADED_DEPTH;

export function flagsFor({ execArgv, skipsPreloads }: StartSettings): string[] {
  const flags = execArgv ?? without(process.execArgv, HOST_ONLY, HOST_ONLY_WITH_VALUE);
  return skipsPreloads ? without(flags, PRELOAD, PRELOAD_WITH_VALUE) : flags;
}

/** Whether a thread can simply inherit the host's flags. Under `--inspect-brk` it would wait for a debugger that never comes. */
function mayInheritFlags({ execArgv, skipsPreloads }: StartSettings): boolean {
  return (
    !execArgv && !skipsPreloads && !WAITS_FOR_DEBUGGER.test(`${process.execArgv.join()} ${process.env['NODE_OPTIONS']}`)
  );
}

/** A copy, since a test runner may have given the application a `process.env` of its own. */
export function environmentFor({ env, skipsPreloads }: StartSettings): Variables {
  const variables = { ...(env ?? process.env) };
  const options = variables['NODE_OPTIONS']?.match(/(?:[^\s"]|"(?:\\.|[^"\\])*")+/g) ?? [];
  const wanted = env ? options : without(options, DEBUGGING, /^--inspect-port$/);
  const kept = skipsPreloads ? without(wanted, PRELOAD, PRELOAD_WITH_VALUE) : wanted;
  return kept.length === options.length ? variables : { ...variables, NODE_OPTIONS: kept.join(' ') };
}

/** A thread inherits any flag, but refuses to be given one that holds for the whole process, and so holds for it anyway. */
export function startThread(options: WorkerOptions, settings: StartSettings, execArgv = flagsFor(settings)): Worker {
  if (mayInheritFlags(settings)) return new Worker(THREAD_BOOT, options);
  try {
    return new Worker(THREAD_BOOT, { ...options, execArgv });
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const allowed = execArgv.filter((flag) => !message.includes(flag.split('=')[0]!));
    if (settings.execArgv || code !== 'ERR_WORKER_INVALID_EXEC_ARGV' || allowed.length === execArgv.length) throw error;
    return startThread(options, settings, allowed);
  }
}
