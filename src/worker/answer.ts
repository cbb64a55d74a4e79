import { isObject, show } from '../base/checks.ts';
import { asCaptureError, WorkerError } from '../base/errors.ts';
import { pack, packLeaf, type Parcel } from '../capture/pack.ts';
import type { Key } from '../capture/trail.ts';
import { Status } from '../pipe/messages.ts';
import type { Installed } from './loader.ts';

export interface Answer {
  status: number;
  value: unknown;
}

const RESULT = { variable: 'result' };
const ERROR = { variable: 'error' };

type Origin = Pick<Installed, 'ledger' | 'closures'> | undefined;

export function packValue(value: unknown, key: Key, origin: Origin, sharesMemory: boolean, isError = false): Parcel {
  const leaf = isObject(value) && packLeaf(value, origin?.ledger);
  if (leaf) return leaf;
  const hasChanged = isObject(value) ? origin?.closures.judge() : undefined;
  const purpose = isError ? 'error' : 'result';
  return pack([value], () => key, { purpose, known: origin?.ledger, hasChanged, sharesMemory });
}

/** A result that cannot be copied turns the answer into a failure. */
export function packAnswer(
  { status, value }: Answer,
  origin: Origin,
  sharesMemory: boolean,
): { status: number; parcel: Parcel } {
  try {
    const isError = status !== Status.Value;
    return { status, parcel: packValue(value, isError ? ERROR : RESULT, origin, sharesMemory, isError) };
  } catch (error) {
    const failure = asCaptureError(error, "the block's answer cannot be copied", 'result');
    return { status: Status.Failed, parcel: packValue(failure, ERROR, undefined, sharesMemory, true) };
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
