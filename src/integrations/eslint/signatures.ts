// Where each of hardstop's functions takes its durations and its block.
import type { SourceCode } from 'eslint';
import type { CallExpression, Node } from 'estree';
import { A_DEADLINE, originOf } from './origins.ts';
import { methodCalledBy } from './tree.ts';
import { propertyOf, UNKNOWN } from './values.ts';

/** An argument's position, and then the keys that lead into it. */
export type Place = readonly [position: number, ...keys: string[]];

export interface Signature {
  seconds: Place[];
  /** Only for a block that can run in a worker. */
  block?: {
    place: Place;
    /** Absent if the block runs in a worker whatever the options. */
    strategy?: Place;
    /** Whether an assignment to an outer variable fails the call, rather than change a copy. */
    refusesAssignment: boolean;
    /** Whether a limit of `null` runs it on the calling thread. */
    isOptional?: boolean;
  };
}

const options = (position: number, ...keys: string[]): Place[] => keys.map((key) => [position, key]);

function timed(
  place: Place,
  optionsAt: number,
  traits: { refusesAssignment: boolean; isOptional?: boolean },
): Signature {
  return {
    seconds: [[0], ...options(optionsAt, 'grace', 'waitTimeout')],
    block: { place, strategy: [optionsAt, 'strategy'], ...traits },
  };
}

const ONE_CALL = timed([1], 2, { refusesAssignment: true });
const MANY_RESULTS = timed([1], 2, { refusesAssignment: false });
const LIMIT_ONLY: Signature = { seconds: [[0]] };
const server = (position: number): Signature => ({
  seconds: options(position, 'serviceTimeout', 'waitTimeout', 'waitOvertime'),
});

const SIGNATURES = new Map<string | undefined, Signature>([
  ['hardstop.timeout', ONE_CALL],
  ['hardstop.tryTimeout', ONE_CALL],
  ['hardstop.timeoutSync', ONE_CALL],
  ['hardstop.optionalTimeout', timed([1], 2, { refusesAssignment: true, isOptional: true })],
  ['hardstop.justTimeout', timed([1, 'do'], 1, { refusesAssignment: true })],
  ['hardstop.justOptionalTimeout', timed([1, 'do'], 1, { refusesAssignment: true, isOptional: true })],
  ['hardstop.timeoutEach', ONE_CALL],
  ['hardstop.timeLimited', MANY_RESULTS],
  ['hardstop.timeLimitedSync', MANY_RESULTS],
  ['hardstop.unsafeTimeout', LIMIT_ONLY],
  ['hardstop.withDeadline', LIMIT_ONLY],
  ['hardstop.shield', LIMIT_ONLY],
  ['hardstop.startDeadline', LIMIT_ONLY],
  ['hardstop.Deadline.in', LIMIT_ONLY],
  [`${A_DEADLINE}.reset`, LIMIT_ONLY],
  ['hardstop.budget', { seconds: options(0, 'in', 'runsFor') }],
  ['hardstop.configure', { seconds: options(0, 'grace') }],
  ['hardstop.hedged', { seconds: options(0, 'after') }],
  ['hardstop.adaptive', { seconds: options(0, 'floor', 'ceiling') }],
  [
    'hardstop.createPool',
    { seconds: options(0, 'idleTimeout'), block: { place: [0, 'setup'], refusesAssignment: false } },
  ],
  ['hardstop/bullmq.timedProcessor', MANY_RESULTS],
  ['hardstop/http.requestTimeout', server(0)],
  ['hardstop/http.routeTimeout', LIMIT_ONLY],
  ['hardstop/fastify.requestTimeout', server(1)],
  ['hardstop/testing.withVirtualClock(given).advance', LIMIT_ONLY],
]);

export function signatureOf(source: SourceCode, call: CallExpression): Signature | undefined {
  // Fastify calls its plugin itself, with the second argument of `register`.
  const plugin = methodCalledBy(call)?.name === 'register' ? call.arguments[0] : undefined;
  if (plugin && originOf(source, plugin)?.startsWith('hardstop/fastify')) return server(1);
  return SIGNATURES.get(originOf(source, call.callee));
}

/** What a call passes at a place, or `undefined` if it surely passes nothing. */
export function argumentAt(
  source: SourceCode,
  call: CallExpression,
  [position, ...keys]: Place,
): Node | typeof UNKNOWN | undefined {
  if (call.arguments.slice(0, position + 1).some(({ type }) => type === 'SpreadElement')) return UNKNOWN;
  let found: Node | typeof UNKNOWN | undefined = call.arguments[position];
  for (const key of keys) if (found !== UNKNOWN) found = propertyOf(source, found, key);
  return found;
}
