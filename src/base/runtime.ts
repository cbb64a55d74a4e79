import { WorkerError } from './errors.ts';

/** Bun and Deno imitate Node's modules, but lack much of the inspector and of the internals that workers rest on. */
export function requireNode(): void {
  const other = 'bun' in process.versions ? 'Bun' : 'deno' in process.versions ? 'Deno' : undefined;
  if (!other) return;
  throw new WorkerError(
    `running a block in a worker needs Node.js, and this is ${other}. Deadlines and { strategy: 'cooperative' } work here, but cannot stop a loop.`,
    { code: 'ERR_WORKER_START' },
  );
}
