import { complaint, isObject } from '../../base/checks.ts';
import { shield } from '../../index.ts';
import { Patches, readClaim, replaceMethod, type PatchOptions } from '../sql/patches.ts';
import { borrow, claimMembers, Handover, type Pooled, type Receiver } from '../sql/pools.ts';
import { textOf, type Client, type Pool } from './driver.ts';
import { clientPatches } from './gate.ts';
import { allowanceFor, cleanExpiries } from './statement.ts';

export type { PatchOptions };

/** `pool.query` drops its client after any error. After an expiry that would add reconnecting to an overload. */
function keepingClient(receive: Receiver<Pooled>): Receiver<Pooled> {
  return (error, client, ...rest) => {
    if (client) {
      const { release } = client;
      client.release = (failure) => release(isObject(failure) && cleanExpiries.has(failure) ? undefined : failure);
    }
    receive(error, client, ...rest);
  };
}

const poolPatches = new Patches<Pool>((pool) => {
  const handover = new Handover();
  const undos = [
    replaceMethod(pool, 'query', (query) => (...args) => {
      return handover.during(allowanceFor(textOf(args[0])), () => query(...args));
    }),
    replaceMethod(pool, 'connect', (ask) => (receive) => {
      if (!receive) return shield(null, () => ask());
      const allowance = handover.take();
      return borrow(ask, allowance ? keepingClient(receive) : receive, allowance);
    }),
    // Whoever gives a client back may cause a new one to be opened, which is not theirs to limit.
    replaceMethod(pool, '_pulseQueue', (pulse) => () => shield(null, () => pulse())),
  ];
  return () => undos.forEach((undo) => undo());
});

/** The native client has a queue too, but reads the server's messages elsewhere. */
const speaksProtocol = (value: unknown): boolean => isObject(value) && 'getStartupConf' in value;
const isPool = (value: unknown): value is Pool =>
  isObject(value) && '_clients' in value && speaksProtocol((value as Pool).Client?.prototype);

/**
 * Puts the statements of a pg client or pool under the enclosing deadline (checkpoint name `pg`). A late statement is
 * refused, and the server stops one that outlives the deadline. `ROLLBACK` is never refused. Patching twice is harmless.
 * Returns its undo.
 */
export function patchPg(clientOrPool: object, options?: PatchOptions): () => void {
  const claim = readClaim(options);
  if (speaksProtocol(clientOrPool)) return clientPatches.add(clientOrPool as Client, claim);
  if (!isPool(clientOrPool)) {
    throw new TypeError(complaint('clientOrPool', 'a pg.Client or a pg.Pool, and not from pg.native', clientOrPool));
  }
  const members = (): Client[] => clientOrPool._clients;
  const undos = [
    poolPatches.add(clientOrPool, claim),
    claimMembers(clientOrPool, { event: 'connect', members }, clientPatches, claim),
  ];
  return () => undos.forEach((undo) => undo());
}
