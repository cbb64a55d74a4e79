// The top of the worker's script.
import type { Script } from 'node:vm';
import { serveOutlines } from '../closures/outline-thread.ts';
import { setWorkerDepth, type Boot } from '../pipe/boot.ts';
import { CodeCache } from '../pipe/code-cache.ts';
import { serveSurvey } from '../survey/surveyor.ts';
import { ProcessChannel } from '../worker/process-channel.ts';
import { removeScriptGlobals } from '../worker/surroundings.ts';
import { ThreadChannel } from '../worker/thread-channel.ts';
import { startWatchdog } from '../worker/watchdog.ts';
import { core } from './core.ts';

/** Set by the build. If code in this worker loads the same build of hardstop from its files, it is given this copy. */
declare const CORE_KEY: string;

export function boot(options: Boot, script?: Script): unknown {
  if (options.role === 'watchdog') return startWatchdog(options);
  if (options.role === 'outliner') return serveOutlines(options);
  Object.defineProperty(globalThis, Symbol.for(CORE_KEY), { value: core, configurable: true });
  if (options.role === 'borrowed') return new Promise<void>((closed) => new ThreadChannel(options.plug, { closed }));
  setWorkerDepth(options.depth);
  removeScriptGlobals();
  if (options.role === 'surveyor') return serveSurvey(options);
  if (options.role === 'process') return new ProcessChannel(options.memoryMb);
  const { plug, cacheToFill } = options;
  return new ThreadChannel(plug, { hasServed: cacheToFill && (() => new CodeCache(cacheToFill).fill(script!)) });
}
