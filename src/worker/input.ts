// A worker's standard input is not the application's. Reading it would give nothing, and no error.
import { touch } from '../pipe/stand-in.ts';

const REFUSAL = {
  path: 'process.stdin',
  message:
    'the block reads the standard input, which only the calling thread has\n  block → process.stdin\nRead it before the call, and let the block use the text.',
};

const refuse = (): never => touch(REFUSAL);

/** A thread shares the host's descriptor, and can read it directly. A process has one of its own. */
function refuseDescriptor(): void {
  const fs = process.getBuiltinModule('node:fs');
  for (const name of ['read', 'readSync', 'readFile', 'readFileSync'] as const) {
    fs[name] = new Proxy(fs[name], {
      apply: (read, receiver, args) =>
        args[0] === 0 || args[0] === '/dev/stdin' ? refuse() : Reflect.apply(read, receiver, args),
    }) as never;
  }
}

/** Only reading is refused: packages look at `process.stdin.isTTY` while they load. Returns its undo. */
export function refuseInput(isThread: boolean): () => void {
  const methods = ['read', 'resume', 'pipe', 'iterator', Symbol.asyncIterator];
  for (const name of methods)
    Object.defineProperty(process.stdin, name, { value: refuse, configurable: true, writable: true });
  if (!isThread) refuseDescriptor();
  return () => methods.forEach((name) => Reflect.deleteProperty(process.stdin, name));
}
