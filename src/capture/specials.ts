// Values that are not what they seem: proxies, stand-ins, and what hardstop itself made.
import { types } from 'node:util';
import { origins } from '../base/made.ts';
import { readSlots } from '../inspect/internals.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { remotes } from '../pipe/remote.ts';
import { refusals } from '../pipe/stand-in.ts';
import { Op } from '../pipe/tape.ts';
import type { Use } from '../syntax/use.ts';
import type { Packing } from './walk.ts';
import { isModuleLike } from '../packages/references.ts';
import { refuse, writeStandIn } from './refuse.ts';
import type { Key } from './trail.ts';

function writeProxy(packing: Packing, proxy: object, key: Key, use: Use): void {
  const refusal = refusals.get(proxy);
  if (refusal) return writeStandIn(packing, proxy, key, refusal);

  const remote = remotes.get(proxy);
  if (remote) {
    if (packing.options.purpose !== 'call') return refuse(packing, proxy, key, 'a remote() made inside the block');
    if (packing.options.blocking) {
      packing.fail(
        key,
        'a remote(), whose calls a blocked caller cannot answer',
        'Use await timeout() or timeLimited() with it.',
      );
    }
    (packing.remotes ??= new Map()).set(remote.id, remote.target);
    packing.make(proxy, key, 'remote', [remote.id]);
    return packing.anchor(proxy);
  }

  const [target, handler] = (inspectorRefusal() ? undefined : readSlots(proxy, ['[[Target]]', '[[Handler]]'])) ?? [];
  if (!target) return refuse(packing, proxy, key, 'a proxy that is revoked or cannot be inspected');
  // Test runners wrap imported modules in proxies. Only the exports matter, not the runner's machinery.
  if (typeof target === 'object' && !types.isProxy(target) && isModuleLike(target)) {
    packing.tape.push(Op.Instance, null);
    return packing.partials.startModule(packing.begin(proxy, key), use);
  }
  packing.make(proxy, key, 'proxy', [target, handler]);
  if (typeof proxy === 'function') packing.anchor(proxy);
}

/** Returns whether `value` was one of them. */
export function writeSpecial(packing: Packing, value: object, key: Key, use: Use): boolean {
  const origin = origins.get(value);
  if (origin) {
    packing.make(value, key, 'remade', [typeof value === 'function', origin.maker, origin.parts]);
    packing.anchor(value);
    return true;
  }
  if (!types.isProxy(value)) return false;
  writeProxy(packing, value, key, use);
  return true;
}
