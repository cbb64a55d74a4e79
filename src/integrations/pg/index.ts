import { checkBoolean, complaint, isObject } from '../../base/checks.ts';
import { shield } from '../../index.ts';
import { Patches, readClaim, replaceMethod, type PatchOptions as SharedOptions } from '../sql/patches.ts';
import { borrow, claimMembers, Handover, type Pooled, type Receiver } from '../sql/pools.ts';
import { shieldSharedEvents } from '../sql/shared-events.ts';
import { textOf, type Client, type Pool } from './driver.ts';
import { clientPatches } from './gate.ts';
import { allowanceFor, cleanExpiries } from './statement.ts';
import { checkVersion } from './version.ts';

export interface PatchOptions extends SharedOptions {
  /** Leave no setting on the session. Needed behind a pooler that shares sessions, such as PgBouncer in transaction mode. */
  pooler?: boolean | undefined;
}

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
    shieldSharedEvents(pool),
  ];
  return () => undos.forEach((undo) => undo());
});

/** The native client has a queue too, but reads the server's messages elsewhere. */
const speaksProtocol = (value: unknown): value is Client => isObject(value) && 'getStartupConf' in value;
const isPool = (value: unknown): value is Pool =>
  isObject(value) && '_clients' in value && speaksProtocol((value as Pool).Client?.prototype);

/**
 * Puts the statements of a pg client or pool under the enclosing deadline (checkpoint name `pg`). A late statement is
 * refused, and the server stops one that outlives the deadline. Beginning or rolling back a transaction is never refused;
 * a late commit is rolled back. Patching twice is harmless. Returns its undo.
 */
export function patchPg(clientOrPool: object, options?: PatchOptions): () => void {
  const claim = readClaim(options, { pooler: checkBoolean });
  if (!speaksProtocol(clientOrPool) && !isPool(clientOrPool)) {
    const wanted = 'a pg.Client or a pg.Pool, of pg 8 or later, and not from pg.native';
    throw new TypeError(complaint('clientOrPool', wanted, clientOrPool));
  }
  checkVersion(clientOrPool);
  if (speaksProtocol(clientOrPool)) return clientPatches.add(clientOrPool, claim);
  const members = (): Client[] => clientOrPool._clients;
  const undos = [
    poolPatches.add(clientOrPool, claim),
    claimMembers(clientOrPool, { event: 'connect', members }, clientPatches, claim),
  ];
  return () => undos.forEach((undo) => undo());
}
