// Node 20 aborts the whole process if a thread is terminated while it loads an ES module synchronously. So a kill waits for
// such a load to end, and the worker goes no further than that. The call itself has already been rejected.
import { Word } from './mailbox.ts';

const Guard = { Free: 0, Loading: 1, DoomedWhileLoading: 2, Doomed: 3 } as const;

/** After this long the module is taken to be in its own top-level code, where termination is safe. */
export const LOAD_PATIENCE_MS = 2000;

interface Compiler {
  _compile(source: string, file: string, format?: string): unknown;
}

/** The worker's side. Returns its undo. */
export function guardLoads(words: Int32Array): () => void {
  const prototype = process.getBuiltinModule('node:module').prototype as unknown as Compiler;
  const compile = prototype._compile;
  const move = (from: number, to: number): void => {
    if (Atomics.compareExchange(words, Word.Guard, from, to) === from) return;
    Atomics.store(words, Word.Guard, Guard.Doomed);
    Atomics.notify(words, Word.Guard);
    for (;;) Atomics.wait(words, Word.Guard, Guard.Doomed);
  };
  let depth = 0;
  prototype._compile = function (this: Compiler, ...args) {
    if (args[2] !== 'module') return compile.apply(this, args);
    if (depth++ === 0) move(Guard.Free, Guard.Loading);
    try {
      return compile.apply(this, args);
    } finally {
      if (--depth === 0) move(Guard.Loading, Guard.Free);
    }
  };
  return () => (prototype._compile = compile);
}

/** The caller's side: forbids further loads. Returns whether the thread can be terminated, waiting up to `ms` for that. */
export function doom(words: Int32Array, ms = 0): boolean {
  for (;;) {
    const state = Atomics.load(words, Word.Guard);
    if (state === Guard.Doomed) return true;
    if (state === Guard.DoomedWhileLoading) return Atomics.wait(words, Word.Guard, state, ms) !== 'timed-out';
    Atomics.compareExchange(words, Word.Guard, state, state === Guard.Free ? Guard.Doomed : Guard.DoomedWhileLoading);
  }
}
