// What a package's state and the additions to built-ins have in common.
import { basename } from 'node:path';
import type { Holder } from './holders.ts';

/** Holders whose changed slots must reach a worker. */
export interface State {
  readonly name: string;
  /** Those with something to carry, as they are in this moment. */
  changedHolders(): Iterable<Holder>;
  /** Leaves out a slot that cannot be carried, and those that are written along with it. */
  leaveOut(holder: Holder, key: unknown, what: string): void;
  /** False once it has turned out to hold something that no baseline can. */
  isKeepable: boolean;
}

const warned = new Set<string>();

export function nameOfPackage(folder: string): string {
  return /node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+)[\\/]$/.exec(folder)?.[1]?.replace('\\', '/') ?? basename(folder);
}

export function warnOfState(name: string, what: string): void {
  if (warned.has(name)) return;
  warned.add(name);
  const advice = "If a block depends on it, repeat it in a pool's setup.";
  process.emitWarning(`some state of ${name} is not carried to blocks: ${what}. ${advice}`, {
    code: 'HARDSTOP_PACKAGE_STATE',
  });
}

export function describeSlot({ kind, place }: Holder, key: unknown): string {
  if (kind === 'variable' || !(typeof key === 'string' || typeof key === 'symbol')) return place.name || 'its exports';
  return [place.name, String(key)].filter(Boolean).join('.');
}
