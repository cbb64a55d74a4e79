import http from 'node:http';
import https from 'node:https';
import { syncBuiltinESMExports } from 'node:module';
import { checkOptions, checkStrings, complaint } from '../../base/checks.ts';
import { wrapSend, type Send } from './client-request.ts';
import { guardRedirects, wrapFetch } from './fetch.ts';
import { planOutgoing, type OriginRules, type Planner } from './outgoing.ts';

export interface PatchHttpOptions {
  /** The origins that receive `X-TIMEx-Deadline`, such as `'https://orders.internal:8443'`. Default: none. */
  propagate?: readonly string[] | undefined;
  /** The origins that are left alone, such as a log collector's: never refused, aborted or sent the header. */
  except?: readonly string[] | undefined;
}

/** The origins that one call of `patchHttp` lists. */
type Patch = Record<keyof PatchHttpOptions, Set<string>>;

/** One set of wrappers serves every `patchHttp` in force, so that they can be undone in any order. */
interface Installation {
  patches: Set<Patch>;
  remove(): void;
}

let installed: Installation | undefined;

function readOrigin(text: string, option: keyof Patch): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/` && !text.includes('*')) return url.origin;
  const wanted = "an origin with no path or wildcard, such as 'https://orders.internal:8443'";
  throw new TypeError(complaint(`each entry of ${option}`, wanted, text));
}

/** Returns its undo, which leaves the wrapper in place if something else has since wrapped it in turn. */
function replace<F>(target: object, key: string, wrap: (original: F) => F): () => void {
  const original = Reflect.get(target, key) as F;
  if (typeof original !== 'function') return () => undefined;
  const wrapper = wrap(original);
  Reflect.set(target, key, wrapper);
  return () => void (Reflect.get(target, key) === wrapper && Reflect.set(target, key, original));
}

function install(): Installation {
  const patches = new Set<Patch>();
  const lists = (option: keyof Patch, origin: string): boolean => [...patches].some((each) => each[option].has(origin));
  const rules: OriginRules = {
    receivesHeader: (origin) => lists('propagate', origin) && !lists('except', origin),
    isExcepted: (origin) => lists('except', origin),
  };
  const planner: Planner = (destination) => (patches.size > 0 ? planOutgoing(rules, destination) : undefined);
  const undos = [
    replace<typeof fetch>(globalThis, 'fetch', (original) => wrapFetch(original, planner)),
    guardRedirects(rules.receivesHeader),
  ];
  for (const [protocol, client] of Object.entries({ 'http:': http, 'https:': https })) {
    for (const key of ['request', 'get']) {
      undos.push(replace<Send>(client, key, (original) => wrapSend(original, client, protocol, planner)));
    }
  }
  // For `import { request } from 'node:http'`.
  syncBuiltinESMExports();
  return {
    patches,
    remove() {
      for (const undo of undos) undo();
      syncBuiltinESMExports();
    },
  };
}

/**
 * Puts `fetch` and `node:http(s)` requests under the enclosing deadline (checkpoint name `http`): refused once it has
 * expired, and aborted when it expires, with the caller's own signal still honoured. OpenTelemetry's exports are
 * left alone. Patching twice is harmless. Returns its undo.
 */
export function patchHttp(options?: PatchHttpOptions): () => void {
  checkOptions(options, { propagate: checkStrings, except: checkStrings });
  const read = (option: keyof Patch): Set<string> =>
    new Set(options?.[option]?.map((text) => readOrigin(text, option)));
  const patch: Patch = { propagate: read('propagate'), except: read('except') };
  const { patches, remove } = (installed ??= install());
  patches.add(patch);
  return () => {
    if (!patches.delete(patch) || patches.size > 0) return;
    installed = undefined;
    remove();
  };
}
