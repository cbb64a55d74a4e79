import type { Debugger } from 'node:inspector';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import QuickLRU from 'quick-lru';
import { enableDebugger, onInspectorEvent, post } from './session.ts';

export interface Script {
  id: number;
  /** As in stack traces: a URL for an ES module, otherwise a path. Empty for generated code. */
  name: string;
  /** Empty unless it is a file. */
  file: string;
  isModule: boolean;
  startLine: number;
  startColumn: number;
}

const MOST_SCRIPTS = 100_000;

const parsed = new Map<number, Debugger.ScriptParsedEventDataType>();
const scripts = new QuickLRU<number, Script>({ maxSize: 5000 });
let newestId = 0;

onInspectorEvent<Debugger.ScriptParsedEventDataType>('Debugger.scriptParsed', (script) => {
  const id = Number(script.scriptId);
  newestId = Math.max(newestId, id);
  if (!script.url) return;
  const { scriptId, url, isModule = false, startLine, startColumn } = script;
  if (parsed.size >= MOST_SCRIPTS) parsed.delete(parsed.keys().next().value!);
  parsed.set(id, { scriptId, url, isModule, startLine, startColumn } as typeof script);
});

function fileOf(url: string): string {
  if (url.startsWith('file:')) return fileURLToPath(url);
  return isAbsolute(url) ? url : '';
}

export function scriptById(scriptId: string | number): Script {
  const id = Number(scriptId);
  let script = scripts.get(id);
  if (script) return script;
  // Enabling the debugger announces every script that there is.
  if (id > newestId) enableDebugger();
  const { url = '', isModule = false, startLine = 0, startColumn = 0 } = parsed.get(id) ?? {};
  const file = fileOf(url);
  scripts.set(id, (script = { id, name: isModule ? url : file || url, file, isModule, startLine, startColumn }));
  return script;
}

/** The known scripts whose URL contains `part`, in the order in which they were loaded. */
export function scriptsMatching(part: string): Script[] {
  const ids = [...parsed].filter(([, { url }]) => url.includes(part)).map(([id]) => id);
  return ids.sort((a, b) => a - b).map(scriptById);
}

export function readSource({ id }: Script): string {
  enableDebugger();
  return post<Debugger.GetScriptSourceReturnType>('Debugger.getScriptSource', { scriptId: String(id) }).scriptSource;
}
