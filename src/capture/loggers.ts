// Tells a logger by its shape: it has the usual levels, and a destination that a copy could not write to.
import { Console } from 'node:console';
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { chainOf, findMember, ownKeys, ownValue } from '../base/objects.ts';
import { siteOf } from '../closures/sites.ts';
import { isCopyable, lineageOf } from '../packages/lineage.ts';
import { packageOfScript } from '../packages/packages.ts';
import { referenceTo } from '../packages/references.ts';
import { idOfLogger, loggerStandIns, type LoggerFacts } from '../pipe/loggers.ts';
import { refuse } from './refuse.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

const LEVELS = 'log trace debug verbose info notice warn warning error fatal silent'.split(' ');
const QUESTION = /^(is(?!Level)\w+Enabled|bindings)$/;
const DESTINATION_DEPTH = 3;
const MOST_MEMBERS = 100;

function memberOf(object: object, key: string): unknown {
  const found = findMember(object, key);
  return typeof found === 'object' ? found.descriptor.value : undefined;
}

const hasMethod = (object: object, name: string): boolean => typeof memberOf(object, name) === 'function';
const hasLevels = (object: object): boolean => ['info', 'warn', 'error'].every((name) => hasMethod(object, name));
const isStream = (object: object): boolean =>
  !isCopyable(lineageOf(Object.getPrototypeOf(object) as object | null).base);

/** With `isAny`, whatever has a `write` method counts. Otherwise only what writes to the world outside does. */
function hasDestination(object: object, isAny: boolean, depth = 1): boolean {
  const homes = depth === 1 ? [...chainOf(object)] : [object];
  const members = homes.flatMap((home) =>
    ownKeys(home)
      .slice(0, MOST_MEMBERS)
      .map((key) => ownValue(home, key)),
  );
  return members.some((member) => {
    if (typeof member !== 'object' || !member || types.isProxy(member) || ArrayBuffer.isView(member)) return false;
    if (hasLevels(member)) return false;
    if (!hasMethod(member, 'write')) return depth < DESTINATION_DEPTH && hasDestination(member, isAny, depth + 1);
    // A worker's own standard streams lead to the caller's.
    if (member === process.stdout || member === process.stderr) return false;
    return isAny || isStream(member) || typeof ownValue(member, 'fd') === 'number';
  });
}

export function isLogger(value: object): boolean {
  if (types.isProxy(value)) return loggerStandIns.has(value);
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === Array.prototype || !hasLevels(value)) return false;
  if (Object.hasOwn(value, 'constructor') || referenceTo(value)) return false;
  if (value instanceof Console || (isStream(value) && hasMethod(value, 'write'))) return true;
  const site = siteOf(memberOf(value, 'error') as object);
  return hasDestination(value, site !== undefined && packageOfScript(site.script) !== undefined);
}

const ask = (logger: object, name: string, ...args: unknown[]): unknown =>
  Reflect.apply(Reflect.get(logger, name), logger, args);

const toText = (facts: unknown): string =>
  JSON.stringify(facts, (_, part) => (typeof part === 'bigint' ? String(part) : part));

type Description = Pick<LoggerFacts, 'names' | 'methods' | 'properties' | 'answers' | 'enabled'>;

/** Only its levels and their switches are asked for. */
function describe(logger: object): Description {
  const names = [...new Set([...chainOf(logger)].slice(0, -1).flatMap((home) => Object.getOwnPropertyNames(home)))];
  const { level, levels, writable } = logger as { level?: unknown; levels?: { values?: object }; writable?: boolean };
  const custom = Object.keys(levels?.values ?? levels ?? {});
  const levelNames = [...new Set([...LEVELS, ...custom])].filter((name) => hasMethod(logger, name));
  const plain = names
    .map((name) => [name, memberOf(logger, name)])
    .filter(([, value]) => (value ?? null) !== null && !isObject(value));
  const asked = hasMethod(logger, 'isLevelEnabled') ? levelNames.filter((name) => custom.includes(name)) : [];
  const questions = names.filter((name) => QUESTION.test(name) && hasMethod(logger, name));
  return {
    names,
    methods: logger instanceof Console ? Object.keys(logger).filter((name) => hasMethod(logger, name)) : levelNames,
    properties: {
      ...Object.fromEntries(plain.filter(([name]) => !String(name).startsWith('_'))),
      level,
      levels,
      writable,
    },
    answers: Object.fromEntries(questions.map((name) => [name, ask(logger, name)])),
    enabled: Object.fromEntries(asked.map((name) => [name, Boolean(ask(logger, 'isLevelEnabled', name))])),
  };
}

/** What it says now to the questions of an earlier description. One of its destinations may have a level of its own. */
function askAgain(logger: object, { properties, answers, enabled }: Description): unknown[] {
  return [
    ...['silent', ...Object.keys(properties)].map((name) => memberOf(logger, name)).filter((each) => !isObject(each)),
    (logger as { level?: unknown }).level,
    toText(Object.keys(answers).map((name) => ask(logger, name))),
    ...Object.keys(enabled).map((name) => Boolean(ask(logger, 'isLevelEnabled', name))),
  ];
}

export function writeLogger(writer: Writer, logger: object, key: Key): void {
  const { purpose } = writer.options;
  if (purpose !== 'call') return refuse(writer, logger, key, 'a logger');
  const what = 'a logger, of which a block can use only the levels and child()';
  const refusal = writer.trail.refusal(purpose, writer.holder, key, what, 'Do the rest outside the block.');
  const facts: LoggerFacts = {
    ...(loggerStandIns.get(logger) ?? describe(logger)),
    ...refusal,
    id: idOfLogger(logger),
  };
  const id = writer.make(logger, key, 'logger', [toText(facts)]);
  if (!loggerStandIns.has(logger)) writer.recorder?.watch(id, () => askAgain(logger, facts));
  writer.requires.logs = true;
  writer.anchor(logger);
}
