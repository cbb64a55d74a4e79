// The built-in classes whose instances can be copied: what to read from one, and how to make it again.
import type { KeyObject } from 'node:crypto';
import { types } from 'node:util';

export interface Kind {
  /** Throws, or gives `undefined`, for an object that has only the class's prototype; `null` if it cannot be made again. */
  parts(value: never): unknown[] | undefined | null;
  make(...parts: never[]): object;
  /** Node keeps the object's state under symbols, which are not to be copied. */
  hidesState?: boolean;
  /** It stands for something of the other side's, which keeps its own properties. */
  isShared?: boolean;
  /** Its parts may be others later on. */
  canChange?: boolean;
  /** Gives it these parts again, and clears any state that they do not show. */
  reset?(value: never, ...parts: never[]): unknown;
}

const empty = (is: (value: unknown) => boolean, make: () => object): Kind => ({
  parts: (value) => (is(value) ? [] : undefined),
  make,
});

const boxed = (type: { prototype: { valueOf(): unknown } }): Kind => ({
  parts: (value) => [type.prototype.valueOf.call(value)],
  make: Object,
});

const regExpPart = (value: RegExp, name: string): unknown => Reflect.get(RegExp.prototype, name, value);

const keyObject: Kind = {
  hidesState: true,
  parts(key: KeyObject) {
    const bytes =
      key.type === 'secret'
        ? key.export()
        : key.export({ format: 'der', type: key.type === 'public' ? 'spki' : 'pkcs8' });
    return [key.type, bytes.toString('base64')];
  },
  make(type: string, text: string) {
    const crypto = process.getBuiltinModule('node:crypto');
    const key = Buffer.from(text, 'base64');
    if (type === 'secret') return crypto.createSecretKey(key);
    if (type === 'public') return crypto.createPublicKey({ key, format: 'der', type: 'spki' });
    return crypto.createPrivateKey({ key, format: 'der', type: 'pkcs8' });
  },
};

type Formatter = Intl.DateTimeFormat;

function makeFormatter(name: string, json: string): Formatter {
  const options = JSON.parse(json) as Intl.DateTimeFormatOptions & { locale: string };
  return new (Reflect.get(Intl, name) as typeof Intl.DateTimeFormat)(options.locale, options);
}

const SAMPLES = [3e8, 1.7e12 + 5e7, 0.125, -1234.5];
const recipes = new WeakMap<object, string | undefined>();

/** Resolved options describe the pattern that was chosen, and do not always choose it again. So the result is checked. */
function findOptions(name: string, original: Formatter): string | undefined {
  const resolved = original.resolvedOptions();
  if (name !== 'DateTimeFormat' && name !== 'NumberFormat') return JSON.stringify(resolved);
  const choices = {
    hour12: [undefined],
    month: ['long', 'short', 'narrow', 'numeric'],
    day: ['numeric'],
    hour: ['numeric'],
    weekday: ['long', 'short'],
  };
  let candidates: object[] = [resolved];
  for (const [key, values] of Object.entries(choices)) {
    if (key in resolved)
      candidates = [
        ...candidates,
        ...candidates.flatMap((options) => values.map((value) => ({ ...options, [key]: value }))),
      ];
  }
  const agrees = (copy: Formatter): boolean =>
    SAMPLES.every((sample) => copy.format(sample) === original.format(sample));
  return candidates.map((options) => JSON.stringify(options)).find((json) => agrees(makeFormatter(name, json)));
}

const formatter = (name: string): Kind => ({
  parts(value: Formatter) {
    if (!recipes.has(value)) recipes.set(value, findOptions(name, value));
    return recipes.get(value) === undefined ? null : [recipes.get(value)];
  },
  make: (json: string) => makeFormatter(name, json),
});

const channel: Kind = {
  isShared: true,
  parts: (value: { name: string }) => [value.name],
  make: (name: string) => process.getBuiltinModule('node:diagnostics_channel').channel(name),
};

const FORMATTERS =
  'Collator DateTimeFormat DisplayNames ListFormat NumberFormat PluralRules RelativeTimeFormat Segmenter';

export const kinds: Record<string, Kind | undefined> = {
  __proto__: null as never,
  Map: empty(types.isMap, () => new Map()),
  Set: empty(types.isSet, () => new Set()),
  WeakMap: empty(types.isWeakMap, () => new WeakMap()),
  WeakSet: empty(types.isWeakSet, () => new WeakSet()),
  WeakRef: { parts: (value: WeakRef<object>) => [value.deref() ?? {}], make: (target: object) => new WeakRef(target) },
  // What has been registered with it was the original, and not the copy.
  FinalizationRegistry: { parts: () => [], make: () => new FinalizationRegistry(() => undefined) },
  Date: {
    canChange: true,
    reset: (date: Date, time: number) => Date.prototype.setTime.call(date, time),
    parts: (value: Date) => [Date.prototype.getTime.call(value)],
    make: (time: number) => new Date(time),
  },
  RegExp: {
    canChange: true,
    parts: (value: RegExp) => [regExpPart(value, 'source'), regExpPart(value, 'flags')],
    make: (source: string, flags: string) => new RegExp(source, flags),
  },
  Number: boxed(Number),
  String: boxed(String),
  Boolean: boxed(Boolean),
  BigInt: boxed(BigInt),
  Symbol: boxed(Symbol),
  URL: {
    hidesState: true,
    canChange: true,
    parts: (value: URL) => [value.href],
    make: (href: string) => new URL(href),
  },
  URLSearchParams: {
    hidesState: true,
    parts: (value: URLSearchParams) => [URLSearchParams.prototype.toString.call(value)],
    make: (query: string) => new URLSearchParams(query),
  },
  Headers: {
    canChange: true,
    hidesState: true,
    parts: (value: Headers) => [JSON.stringify([...value])],
    make: (json: string) => new Headers(JSON.parse(json) as [string, string][]),
  },
  TextEncoder: { hidesState: true, parts: () => [], make: () => new TextEncoder() },
  TextDecoder: {
    // This drops the bytes that it holds in mid-stream.
    reset: (decoder: InstanceType<typeof TextDecoder>) => decoder.decode(),
    hidesState: true,
    parts: (value: InstanceType<typeof TextDecoder>) => [value.encoding, value.fatal, value.ignoreBOM],
    make: (encoding: string, fatal: boolean, ignoreBOM: boolean) => new TextDecoder(encoding, { fatal, ignoreBOM }),
  },
  DOMException: {
    hidesState: true,
    parts: (value: DOMException) => [value.message, value.name],
    make: (message: string, name: string) => new DOMException(message, name),
  },
  Channel: channel,
  ActiveChannel: channel,
  Dirent: {
    hidesState: true,
    parts: (entry: object) => [Reflect.get(entry, Object.getOwnPropertySymbols(entry)[0]!)],
    make: (type: number) => Reflect.construct(process.getBuiltinModule('node:fs').Dirent, ['', type, '']) as object,
  },
  SecretKeyObject: keyObject,
  PublicKeyObject: keyObject,
  PrivateKeyObject: keyObject,
  'Intl.Locale': { parts: (value: Intl.Locale) => [value.toString()], make: (tag: string) => new Intl.Locale(tag) },
  ...Object.fromEntries(FORMATTERS.split(' ').map((name) => [`Intl.${name}`, formatter(name)])),
};

/** Whether its symbols are Node's, and not to be copied. Async hooks keep theirs on promises. */
export const hidesState = (base: string): boolean => base === 'Promise' || (kinds[base]?.hidesState ?? false);

export const STANDARD_ERRORS = new Set(
  'Error EvalError RangeError ReferenceError SyntaxError TypeError URIError AggregateError'.split(' '),
);
