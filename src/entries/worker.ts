// The top of the worker's script.
import { serveOutlines } from '../closures/outline-thread.ts';
import { setWorkerDepth, type Boot } from '../pipe/boot.ts';
import { serveSurvey } from '../survey/surveyor.ts';
import { ProcessChannel } from '../worker/process-channel.ts';
import { removeScriptGlobals } from '../worker/surroundings.ts';
import { ThreadChannel } from '../worker/thread-channel.ts';
import { startWatchdog } from '../worker/watchdog.ts';
import { core } from './core.ts';

/** Set by the build. If code in this worker loads the same build of hardstop from its files, it is given this copy. */
declare const CORE_KEY: string;

export function boot(options: Boot): unknown {
  if (options.role === 'watchdog') return startWatchdog(options);
  if (options.role === 'outliner') return serveOutlines(options);
  Object.defineProperty(globalThis, Symbol.for(CORE_KEY), { value: core, configurable: true });
  if (options.role === 'borrowed') return new Promise<void>((resolve) => new ThreadChannel(options.plug, resolve));
  setWorkerDepth(options.depth);
  removeScriptGlobals();
  if (options.role === 'surveyor') return serveSurvey(options);
  return options.role === 'process' ? new ProcessChannel(options.memoryMb) : new ThreadChannel(options.plug);
}
