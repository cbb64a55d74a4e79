import { complaint, isObject } from '../../base/checks.ts';
import { Patches, readClaim, replaceMethod, type PatchOptions } from '../sql/patches.ts';
import { borrow, claimMembers, Handover } from '../sql/pools.ts';
import { shieldSharedEvents } from '../sql/shared-events.ts';
import { allowanceFor, connectionPatches } from './connection.ts';
import { syntaxOf, textOf, type Connection, type Pool } from './driver.ts';
import { checkVersion } from './version.ts';

export type { PatchOptions };

const poolPatches = new Patches<Pool>((pool) => {
  const handover = new Handover();
  const syntax = syntaxOf({ config: pool.config.connectionConfig });
  const undos = [
    shieldSharedEvents(pool),
    replaceMethod(pool, 'getConnection', (ask) => (receive) => borrow(ask, receive, handover.take())),
    ...(['query', 'execute'] as const).map((method) =>
      replaceMethod(pool, method, (run) => (...args) => {
        return handover.during(allowanceFor(textOf(args[0]), syntax), () => run(...args));
      }),
    ),
  ];
  return () => undos.forEach((undo) => undo());
});

const isConnection = (value: unknown): value is Connection => isObject(value) && 'addCommand' in value;
const isPool = (value: unknown): value is Pool => isObject(value) && '_allConnections' in value;

/**
 * Puts the statements of a mysql2 connection or pool, of either API, under the enclosing deadline (checkpoint name
 * `mysql2`). A late statement is refused, and the server stops one that outlives the deadline: on MySQL, only a `SELECT`.
 * Beginning or rolling back a transaction is never refused; a late commit is rolled back. Patching twice is harmless.
 * Returns its undo.
 */
export function patchMysql2(connectionOrPool: object, options?: PatchOptions): () => void {
  const claim = readClaim(options);
  // The promise API wraps the callback API.
  const wrapper = connectionOrPool as { connection?: unknown; pool?: unknown } | null | undefined;
  const candidates = [wrapper, wrapper?.connection, wrapper?.pool];
  const core = candidates.find(isConnection) ?? candidates.find(isPool);
  if (!core) {
    const wanted = 'what createConnection (awaited) or createPool of mysql2 gives; of a cluster, patch each connection';
    throw new TypeError(complaint('connectionOrPool', wanted, connectionOrPool));
  }
  checkVersion(core);
  if (isConnection(core)) return connectionPatches.add(core, claim);

  const members = (): Connection[] =>
    Array.from({ length: core._allConnections.length }, (_, index) => core._allConnections.get(index));
  const undos = [
    poolPatches.add(core, claim),
    claimMembers(core, { event: 'connection', members }, connectionPatches, claim),
  ];
  return () => undos.forEach((undo) => undo());
}
