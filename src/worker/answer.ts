import { isObject, show } from '../base/checks.ts';
import { asCaptureError, WorkerError } from '../base/errors.ts';
import { pack, type Parcel } from '../capture/pack.ts';
import { Status } from '../pipe/messages.ts';
import type { Installed } from './loader.ts';

export interface Answer {
  status: number;
  value: unknown;
}

const RESULT = { variable: 'result' };
const ERROR = { variable: 'error' };
const nameResult = (): typeof RESULT => RESULT;

/** A result that cannot be copied turns the answer into a failure. */
export function packAnswer(
  { status, value }: Answer,
  installed: Pick<Installed, 'ledger' | 'closures'> | undefined,
  sharesMemory: boolean,
): { status: number; parcel: Parcel } {
  try {
    const known = installed?.ledger;
    const hasChanged = isObject(value) ? installed?.closures.judge() : undefined;
    if (status === Status.Value)
      return { status, parcel: pack([value], nameResult, { purpose: 'result', known, hasChanged, sharesMemory }) };
    return { status, parcel: pack([value], () => ERROR, { purpose: 'error', known, hasChanged, sharesMemory }) };
  } catch (error) {
    const failure = asCaptureError(error, "the block's answer cannot be copied", 'result');
    return { status: Status.Failed, parcel: pack([failure], () => ERROR, { purpose: 'error', sharesMemory }) };
  }
}

export function crashError(what: string, cause: unknown): WorkerError {
  const message: unknown = isObject(cause) ? (cause as Error).message : undefined;
  return new WorkerError(`the worker was ended by ${what}: ${typeof message === 'string' ? message : show(cause)}`, {
    cause,
    exitCode: 1,
  });
}

export function exitError(exitCode: number): WorkerError {
  return new WorkerError(`the block called process.exit(${exitCode}); return or throw instead`, { exitCode });
}
