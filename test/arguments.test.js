import * as hardstop from 'hardstop';
import { describe, expect, test } from 'vitest';
import { LONG } from './support/blocks.js';

const {
  createPool,
  configure,
  hedged,
  adaptive,
  justTimeout,
  justOptionalTimeout,
  optionalTimeout,
  timeout,
  tryTimeout,
} = hardstop;
const { timeLimited, timeLimitedSync, timeoutSync, unsafeTimeout, transfer, remote } = hardstop;
const block = () => 1;

test('the exports are these, and no others', async () => {
  const names = `CaptureError Deadline OutOfTimeError TimeoutError WorkerError adaptive addCheckpoints budget checkpoint
    clearDeadlineAfter clearDeadlines closeOnExpiry configure createPool hedged justOptionalTimeout justTimeout logEvents
    optionalTimeout remote shield startDeadline subscribe timeLimited timeLimitedSync timeout timeoutEach timeoutSync transfer tryTimeout
    unsafeTimeout withDeadline`;
  expect(Object.keys(hardstop).sort()).toEqual(names.split(/\s+/));
  expect(Object.keys(await import('hardstop/testing')).sort()).toEqual([
    'collectEvents',
    'disableDeadlines',
    'enableDeadlines',
    'withVirtualClock',
  ]);
  expect(Object.keys(await import('hardstop/eslint'))).toEqual(['default']);
});

const promising = {
  timeout,
  tryTimeout,
  justTimeout: (limit, fn, options) => justTimeout(limit, { do: fn, ...options }),
};
const throwing = { timeoutSync, timeLimited, timeLimitedSync, unsafeTimeout };
const bad = [
  [[-1, block], RangeError, /limit must be .* got -1/],
  [[NaN, block], RangeError, /limit .* got NaN/],
  [['5', block], TypeError, /limit must be a number of seconds.* got '5'/],
  [[null, block], TypeError, /limit .* got null/],
  [[undefined, block], TypeError, /limit .* got undefined/],
  [[1], TypeError, /(block|do|fn) must be a function.* got undefined/],
  [[1, 'code'], TypeError, /(block|do|fn) must be a function.* got 'code'/],
  [[1, block, { mesage: 'x' }], TypeError, /unknown option 'mesage'.*message/],
  [[1, block, { error: 'Oops' }], TypeError, /error must be an error class/],
];

describe.each(bad)('the arguments %o', (args, type, message) => {
  test.each(Object.keys(promising))('make %s reject', async (name) => {
    const result = promising[name](...args);
    await expect(result).rejects.toThrow(type);
    await expect(result).rejects.toThrow(message);
  });

  test.each(Object.keys(throwing))('make %s throw', (name) => {
    expect(() => throwing[name](...args)).toThrow(type);
    expect(() => throwing[name](...args)).toThrow(message);
  });
});

test.each([
  [() => justTimeout(1, { do: block, onTimeout: 3 }), /onTimeout must be a function/],
  [() => justTimeout(1, block), /options must be an object with any of: do/],
  [() => justOptionalTimeout(null, {}), /do must be a function/],
  [() => optionalTimeout(null, 3), /block must be a function/],
  [() => optionalTimeout(null, block, { nope: 1 }), /unknown option/],
  [() => timeout(1, block, { signal: new AbortController() }), /signal must be an AbortSignal/],
  [() => timeout(1, block, { strategy: 'fiber' }), /strategy must be 'thread'/],
  [() => timeout(1, block, { grace: -1 }), /grace must be/],
  [() => timeoutSync(LONG, block, { strategy: 'process' }), /blocking functions cannot use the 'process'/],
  [() => unsafeTimeout(1, async () => 1), /block must be synchronous/],
  [() => unsafeTimeout(1, () => Promise.resolve(), { acknowledgeRisk: true }), /block must be synchronous/],
  [() => createPool({ maxWorkers: 0 }), /maxWorkers must be a whole number, 1 or more; got 0/],
  [() => createPool({ isolation: 'vm' }), /isolation must be/],
  [() => configure({ signal: null }), /unknown option 'signal'/],
  [() => hedged({ after: 1 }), /idempotent must be true/],
  [() => hedged({ idempotent: true }), /after must be/],
  [() => adaptive({ floor: 2, ceiling: 1 }), /floor must be no more than the ceiling/],
  [() => transfer('text'), /buffer must be an ArrayBuffer/],
  [() => remote(3), /target must be a function or an object/],
])('%s is refused', async (call, message) => {
  await expect((async () => call())()).rejects.toThrow(message);
});
