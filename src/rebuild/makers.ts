// How each shell is made. The parts may be shells that are still empty, so no maker looks inside them.
import { AsyncLocalStorage } from 'node:async_hooks';
import { callbackify, debuglog, isDeepStrictEqual, promisify, types } from 'node:util';
import { show, type AnyFunction } from '../base/checks.ts';
import { madeBy } from '../base/made.ts';
import { now } from '../base/time.ts';
import { Countdown } from '../deadline/countdown.ts';
import { deadlineOf } from '../deadline/deadline.ts';
import { importSync, nodeModule } from '../inspect/modules.ts';
import { kinds } from '../pipe/kinds.ts';
import { loggerStandIn, type LoggerFacts } from '../pipe/loggers.ts';
import { addonAdvice, refusals, standIn } from '../pipe/stand-in.ts';
import { dataDescriptor, type Locator } from '../pipe/tape.ts';
import { capturedBy, rebuildFunction, rebuilt } from './functions.ts';
import { makeBranded } from './private-members.ts';
import { openPackageVariable } from './package-variables.ts';
import { resolveReference } from './references.ts';
import type { Unpacking } from './unpack.ts';

type ViewClass = new (buffer: ArrayBuffer, offset: number, length?: number) => object;

const isStandIn = (value: unknown): boolean => refusals.has(value as object);

/** Makes the real thing on first use, by when its parts are whole. */
function remade(callable: boolean, maker: AnyFunction, parts: unknown[]): object {
  let made: object | undefined;
  const real = (): object => (made ??= Reflect.apply(maker, undefined, parts) as object);
  const proxy = new Proxy(callable ? () => undefined : {}, {
    apply: (_target, receiver, args) => Reflect.apply(real() as AnyFunction, receiver, args),
    has: (_target, key) => key in real(),
    get(_target, key) {
      const member: unknown = Reflect.get(real(), key);
      return typeof member === 'function' && !callable ? member.bind(real()) : member;
    },
  });
  return madeBy(maker, parts, proxy);
}

function reference({ options: { needs } }: Unpacking, locator: string, type: string, recipe?: string): unknown {
  let problem = 'which it does not have when it is loaded afresh';
  let advice = "Repeat what put it there (a plugin, a setting) in a pool's setup, or make it inside the block.";
  try {
    if (recipe) resolveReference(recipe, true);
    const value = resolveReference(locator, recipe !== undefined);
    if (typeof value === type && value !== null) return value;
    if (needs) (needs.missing ??= []).push(locator);
  } catch (error) {
    problem = `whose module threw ${error instanceof Error ? String(error).replace(`\n${addonAdvice(error)}`, '') : show(error)}`;
    advice = addonAdvice(error) ?? advice;
  }
  const { module, steps } = JSON.parse(locator) as Locator;
  const path = [
    module || 'globalThis',
    ...steps.map((step) => (typeof step === 'string' ? step : step ? Object.values(step)[0] : '__proto__')),
  ].join(' → ');
  const message = `the block uses a value of a package or of Node that cannot be loaded in the worker\n  ${path}, ${problem}\n${advice}`;
  return type === 'symbol' ? Symbol() : standIn({ message, path }, type === 'function');
}

function interned(
  _: Unpacking,
  map: object,
  key: unknown,
  prototype: object,
  isExtensible: boolean,
  ...parts: never[]
): object {
  if (isStandIn(prototype)) return prototype;
  const made = Object.create(prototype) as object;
  for (let at = 0; at < parts.length; at += 3)
    Object.defineProperty(made, parts[at]!, dataDescriptor(parts[at + 1]!, parts[at + 2]));
  if (!isExtensible) Object.preventExtensions(made);
  if (!types.isMap(map)) return made;
  const present: unknown = Map.prototype.get.call(map, key);
  if (present === undefined) Map.prototype.set.call(map, key, made);
  return isDeepStrictEqual(present, made) ? (present as object) : made;
}

export const makers: Record<string, (unpacking: Unpacking, ...parts: never[]) => unknown> = {
  symbol: (_, description?: string) => Symbol(description),
  registeredSymbol: (_, key: string) => Symbol.for(key),
  wellKnownSymbol: (_, name: string) => Reflect.get(Symbol, name),
  kind: (_, name: string, ...parts: never[]) => kinds[name]!.make(...parts),
  variableOf: (_, fn: object, name: string) => rebuilt.get(fn)?.runtime.variables![name] ?? {},
  cell: (_, value: unknown) => ({ v: value }),
  remote: ({ options }, id: number) => options.remote!(id),
  require: (_, file: string) => nodeModule().createRequire(file),
  builtinNamespace: (_, module: string) => importSync(module),
  reference,
  interned,
  logger: ({ options }, facts: string) => loggerStandIn(JSON.parse(facts) as LoggerFacts, options.log!),
  file: (_, blob: Blob, name: string, lastModified: number) =>
    new File([blob], name, { type: blob.type, lastModified }),
  // So that stack traces name the class that was left out.
  namesake: (_, name: string) => Object.create({ [Symbol.toStringTag]: name }),
  storage: () => new AsyncLocalStorage(),
  remade: (_, ...parts: [boolean, AnyFunction, unknown[]]) => remade(...parts),
  standIn: (_, message: string, path: string, callable: boolean, known?: object) =>
    standIn({ message, path }, callable, known),

  url(unpacking, kind: 'URL' | 'URLSearchParams', text: never, tie: number | undefined, href: string) {
    if (tie === undefined) return kinds[kind]!.make(text);
    const urls = (unpacking.tiedUrls ??= new Map());
    if (!urls.has(tie)) urls.set(tie, new URL(href));
    return kind === 'URL' ? urls.get(tie) : urls.get(tie)!.searchParams;
  },

  packageCell(_, sharer: object, name: string, easySource: string | undefined, ...value: unknown[]) {
    const cell = (!isStandIn(sharer) && openPackageVariable(sharer, name, easySource)) || {};
    return value.length > 0 ? Object.assign(cell, { v: value[0] }) : cell;
  },

  formData(_, ...entries: (string | Blob)[]) {
    const form = new FormData();
    for (let at = 0; at < entries.length; at += 2) form.append(entries[at] as string, entries[at + 1]!);
    return entries.find(isStandIn) ?? form;
  },

  error(_, name: string) {
    const error = new Error();
    delete error.stack;
    return Object.setPrototypeOf(error, (Reflect.get(globalThis, name) as ErrorConstructor).prototype);
  },

  view(_, type: string, buffer: ArrayBuffer, offset: number, length: number | undefined) {
    if (isStandIn(buffer) || typeof buffer === 'string') return buffer;
    return type === 'Buffer'
      ? Buffer.from(buffer, offset, length)
      : new (Reflect.get(globalThis, type) as ViewClass)(buffer, offset, length);
  },

  promise(_, fulfilled: boolean, outcome: unknown) {
    if (isStandIn(outcome)) return outcome;
    const promise = fulfilled ? Promise.resolve(outcome) : Promise.reject(outcome);
    promise.catch(() => undefined);
    return promise;
  },

  deadline({ options }, endsAt: number, allowedMs: number) {
    const countdown = new Countdown(allowedMs);
    if (endsAt < Infinity) countdown.startedAt += endsAt + (options.clockShift ?? 0) - now() - allowedMs;
    return deadlineOf(countdown);
  },

  function(unpacking, recipe: string, receiver: unknown, within: object | undefined, ...keys: unknown[]) {
    if (isStandIn(within)) return within;
    const fn = rebuildFunction(recipe, receiver, within, keys);
    (unpacking.closures ??= []).push(fn);
    return fn;
  },

  prototypeOf: (_, type: object) =>
    isStandIn(type) ? type : ((type as { prototype?: object }).prototype ?? Error.prototype),

  branded: (_, type: new () => object, prototype: object) => (isStandIn(type) ? type : makeBranded(type, prototype)),

  member(_, type: object, isStatic: boolean, key: string, part: 'value' | 'get' | 'set') {
    if (isStandIn(type)) return type;
    const born = rebuilt.get(type)?.members![isStatic ? 1 : 0][key];
    return (born ?? Object.getOwnPropertyDescriptor(isStatic ? type : Reflect.get(type, 'prototype'), key))?.[part];
  },

  bound(unpacking, receiver: unknown, target: AnyFunction, ...args: never[]) {
    if (isStandIn(target)) return target;
    const fn = Reflect.apply(Function.prototype.bind, target, [receiver, ...args]) as object;
    capturedBy.set(fn, [receiver, target, ...args]);
    (unpacking.closures ??= []).push(fn);
    return fn;
  },

  proxy(_, target: object, handler: object) {
    const proxy = new Proxy(target, handler);
    capturedBy.set(proxy, [target, handler]);
    return proxy;
  },

  wrapped(_, wrapper: 'promisify' | 'callbackify' | 'debuglog', original: unknown) {
    if (isStandIn(original)) return original;
    return ({ promisify, callbackify, debuglog }[wrapper] as (original: unknown) => unknown)(original);
  },
};
