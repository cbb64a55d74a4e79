// Values that are not what they seem: proxies, stand-ins, and what hardstop itself made.
import { types } from 'node:util';
import { origins } from '../base/made.ts';
import { isModuleLike } from '../base/objects.ts';
import { readSlots } from '../inspect/internals.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { remotes } from '../pipe/remote.ts';
import { refusals } from '../pipe/stand-in.ts';
import { Op } from '../pipe/tape.ts';
import type { Use } from '../syntax/use.ts';
import type { Writer } from './writer.ts';
import { refuse, writeStandIn } from './refuse.ts';
import type { Key } from './trail.ts';

function isRevoked(proxy: object): boolean {
  try {
    // It goes to the target without any trap.
    Array.isArray(proxy);
    return false;
  } catch {
    return true;
  }
}

function writeProxy(writer: Writer, proxy: object, key: Key, use: Use): void {
  const refusal = refusals.get(proxy);
  if (refusal) return writeStandIn(writer, proxy, key, refusal);

  const remote = remotes.get(proxy);
  if (remote) {
    if (writer.options.purpose !== 'call') return refuse(writer, proxy, key, 'a remote() made inside the block');
    if (writer.options.blocking) {
      writer.fail(
        key,
        'a remote(), whose calls a blocked caller cannot answer',
        'Use await timeout() or timeLimited() with it.',
      );
    }
    (writer.requires.remotes ??= new Map()).set(remote.id, remote.target);
    writer.make(proxy, key, 'remote', [remote.id]);
    return writer.anchor(proxy);
  }

  const [target, handler] = (inspectorRefusal() ? undefined : readSlots(proxy, ['[[Target]]', '[[Handler]]'])) ?? [];
  if (!target) return refuse(writer, proxy, key, 'a proxy that is revoked or cannot be inspected');
  // Test runners wrap imported modules in proxies. Only the exports matter, not the runner's machinery.
  if (typeof target === 'object' && !types.isProxy(target) && isModuleLike(target)) {
    writer.tape.push(Op.Instance, null);
    return writer.partials.start(writer.begin(proxy, key), use, 'module');
  }
  const id = writer.make(proxy, key, 'proxy', [target, handler]);
  writer.recorder?.watch(id, () => [isRevoked(proxy)]);
  if (typeof proxy === 'function') writer.anchor(proxy);
}

export function writeSpecial(writer: Writer, value: object, key: Key, use: Use): void {
  const origin = origins.get(value);
  if (!origin) return writeProxy(writer, value, key, use);
  const id = writer.make(value, key, 'remade', [typeof value === 'function', origin.maker, origin.parts]);
  // What is made of it there has state of its own.
  writer.recorder?.giveUp(id);
  writer.anchor(value);
}
