// A logger's lines belong at the caller's destination. So it crosses as a stand-in, which sends each call back to the real one.
import { touch } from './stand-in.ts';

export interface LoggerFacts {
  id: number;
  /** The names of all its members. */
  names: string[];
  /** Those of the methods that log. */
  methods: string[];
  /** Its plain properties, such as `level`. */
  properties: Record<string, unknown>;
  /** What its methods without parameters give, such as `isDebugEnabled`. */
  answers: Record<string, unknown>;
  /** For each level, what `isLevelEnabled` gives. */
  enabled: Record<string, boolean>;
  /** The refusal for anything else. */
  message: string;
  path: string;
}

/** Each call is made on what the last has given: any `child` calls, and then one that logs. */
export type LogCalls = [method: string, args: unknown[]][];

export const loggerStandIns = new WeakMap<object, LoggerFacts>();

export function loggerStandIn(
  facts: LoggerFacts,
  send: (id: number, calls: LogCalls) => void,
  chain: LogCalls = [],
): object {
  const { id, methods, answers, enabled } = facts;
  const options = chain.map(([, [, given]]) => given as { level?: string } | undefined);
  const level = options.findLast((each) => each?.level)?.level;
  const bindings = (): object => Object.assign({}, answers['bindings'], ...chain.map(([, [added]]) => added));
  const members: Record<string | symbol, unknown> = {
    __proto__: null,
    ...facts.properties,
    ...(level ? { level } : Object.fromEntries(Object.keys(answers).map((name) => [name, () => answers[name]]))),
    ...(!level && { isLevelEnabled: (name: string) => enabled[name] ?? false }),
    ...('bindings' in answers && { bindings }),
    child: (...args: unknown[]) => loggerStandIn(facts, send, [...chain, ['child', args]]),
  };
  for (const name of methods) {
    members[name] = (...args: unknown[]): object | undefined => {
      if (level || enabled[name] !== false) send(id, [...chain, [name, args]]);
      return facts.properties['writable'] ? standIn : undefined;
    };
  }
  const standIn = new Proxy(members, {
    get: (_, key) => (facts.names.includes(key as string) ? (key in members ? members[key] : touch(facts)) : undefined),
    has: (_, key) => facts.names.includes(key as string),
    set: () => touch(facts),
  });
  loggerStandIns.set(standIn, facts);
  return standIn;
}

const ids = new WeakMap<object, number>();
const loggers = new Map<number, WeakRef<object>>();
const collected = new FinalizationRegistry<number>((id) => loggers.delete(id));
let lastId = 0;

export function idOfLogger(logger: object): number {
  if (!ids.has(logger)) {
    ids.set(logger, ++lastId);
    loggers.set(lastId, new WeakRef(logger));
    collected.register(logger, lastId);
  }
  return ids.get(logger)!;
}

export function log(id: number, calls: LogCalls): void {
  let logger: unknown = loggers.get(id)?.deref();
  for (const [method, args] of logger ? calls : [])
    logger = Reflect.apply(Reflect.get(logger as object, method), logger, args);
}
