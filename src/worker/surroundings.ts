// What a block finds around it: the environment, the application's globals and the standard streams.
import type { Environment, Output } from '../pipe/messages.ts';

type Variables = Environment['variables'];

let wanted: Environment | undefined;
/** What the pool's `setup` changed, which outlasts what the caller sends. */
let overrides: Variables = {};

export function keepEnvironmentChanges(before: Variables): void {
  const names = Object.keys({ ...before, ...process.env }).filter((name) => before[name] !== process.env[name]);
  overrides = Object.fromEntries(names.map((name) => [name, process.env[name]]));
}

export function setEnvironment(environment: Environment): void {
  wanted = { ...environment, variables: { ...environment.variables, ...overrides } };
  restoreEnvironment();
}

/** Undoes what a block has changed. */
export function restoreEnvironment(): void {
  if (!wanted) return;
  const { env } = process;
  const { variables, cwd } = wanted;
  for (const name of Object.getOwnPropertyNames(env)) if (variables[name] === undefined) delete env[name];
  for (const name in variables)
    if (variables[name] !== undefined && env[name] !== variables[name]) env[name] = variables[name];
  // Threads share one working directory, which may have moved on since.
  if (process.getBuiltinModule('node:worker_threads').isMainThread && process.cwd() !== cwd) process.chdir(cwd);
}

const EMPTY = /(?:)/;

/** `RegExp.$1` and its like hold the thread's last match, which may be another call's text. */
export const forgetLastMatch = (): void => void EMPTY.test('');

const addableGlobals = (): (string | symbol)[] => [
  ...Object.keys(globalThis),
  ...Object.getOwnPropertySymbols(globalThis).filter(
    (symbol) => Object.getOwnPropertyDescriptor(globalThis, symbol)!.enumerable,
  ),
];

/** Returns its undo, which also removes the globals that the block has added. */
export function installGlobals(globals: Map<string | symbol, unknown>, keepsChanges: boolean): () => void {
  const present = new Set(addableGlobals());
  const hidden = new Map([...globals.keys()].map((name) => [name, Object.getOwnPropertyDescriptor(globalThis, name)]));
  for (const [name, value] of globals) {
    Reflect.defineProperty(globalThis, name, { value, writable: true, enumerable: true, configurable: true });
  }
  return () => {
    for (const name of addableGlobals()) {
      if (present.has(name) && !hidden.has(name)) continue;
      if (keepsChanges) globals.set(name, Reflect.get(globalThis, name));
      const descriptor = hidden.get(name);
      if (descriptor) Reflect.defineProperty(globalThis, name, descriptor);
      else Reflect.deleteProperty(globalThis, name);
    }
  };
}

/** Node's own relay needs the event loop, so a block that prints and then spins would lose its lines. Returns its undo. */
export function relayOutput(send: (output: Output) => void): () => void {
  const streams = (['stdout', 'stderr'] as const).map((stream) => {
    const write = (chunk: string | Uint8Array, encoding: BufferEncoding, done: () => void): void => {
      const isText = typeof chunk === 'string' && /^utf-?8$/i.test(encoding);
      send({
        type: 'output',
        stream,
        data: isText ? chunk : new Uint8Array(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk),
      });
      done();
    };
    return Object.assign(process[stream], { _write: write, _writev: null });
  });
  return () => {
    for (const stream of streams) for (const key of ['_write', '_writev']) Reflect.deleteProperty(stream, key);
  };
}

/** Node gives these to code that comes from a string. In a module they are not globals. */
export function removeScriptGlobals(): void {
  for (const name of ['require', 'module', 'exports', '__filename', '__dirname'])
    Reflect.deleteProperty(globalThis, name);
}
