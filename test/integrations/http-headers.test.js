import { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import fc from 'fast-check';
import { Deadline, logEvents } from 'hardstop';
import { requestInfo, requestTimeout } from 'hardstop/http';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ask, recordEvents, servers } from '../support/http.js';

const NOW = 1_750_000_020_000;
const TIMEX = 'x-timex-deadline';
const ENVOY = 'x-envoy-expected-rq-timeout-ms';
const iso = (offsetMs) => new Date(NOW + offsetMs).toISOString();

function stopWallClock() {
  vi.useFakeTimers({ now: NOW, toFake: ['Date'] });
  onTestFinished(() => vi.useRealTimers());
}

/** Sends one real request, and gives what the server made of it. */
async function arrive(headers, options = {}, sending = {}) {
  stopWallClock();
  const events = recordEvents();
  const url = await servers['node:http'](options, ({ request }) => requestInfo(request));
  const { status, text } = await ask(url, { headers, ...sending });
  const problems = events.filter(({ type }) => type === 'header');
  return { ...(status === 200 ? JSON.parse(text) : { timeout: 'refused' }), problems };
}

describe('X-Request-Start', () => {
  const stamps = ['1750000000', '1750000000.000', '1750000000000', '1750000000000000'];
  test.each([...stamps, ...stamps.map((stamp) => `t=${stamp}`)])(
    '%s is 20 s waited, which leaves 10',
    async (stamp) => {
      expect(await arrive({ 'x-request-start': stamp })).toMatchObject({ wait: 20, timeout: 10 });
    },
  );

  test('fractions count, and the future is no wait', async () => {
    expect((await arrive({ 'x-request-start': '1750000000.123' })).wait).toBeCloseTo(19.877, 5);
    expect(await arrive({ 'x-request-start': NOW + 5000 })).toMatchObject({ wait: 0, timeout: 15 });
  });

  test.each(['', '0', '123', 't=', 'soon', '-1750000000', '17500000000', '1e12'])('%j is ignored', async (junk) => {
    expect(await arrive({ 'x-request-start': junk })).toSatisfy(({ wait, timeout }) => !wait && timeout === 15);
  });

  const post = { method: 'POST', body: '{}' };
  test.each([
    [30, {}, {}, {}, 'refused'],
    [80, {}, {}, post, 10],
    [80, { 'transfer-encoding': 'chunked' }, {}, post, 10],
    [80, { 'content-length': 0 }, {}, { method: 'PUT' }, 'refused'],
    [91, {}, {}, post, 'refused'],
    [20, {}, { servicePastWait: true }, {}, 15],
    [31, {}, { servicePastWait: true }, {}, 'refused'],
    [20, {}, { serviceTimeout: false }, {}, undefined],
    [31, {}, { serviceTimeout: false }, {}, 'refused'],
    [999, {}, { waitTimeout: false }, {}, 15],
  ])('%d s old with %j, %j and %j gets %s', async (age, headers, options, sending, expected) => {
    const { timeout } = await arrive({ 'x-request-start': NOW - age * 1000, ...headers }, options, sending);
    expect(timeout).toBe(expected);
  });
});

describe('an incoming deadline', () => {
  test.each([
    [{ 'grpc-timeout': '1H' }, 3600],
    [{ 'grpc-timeout': '2M' }, 120],
    [{ 'grpc-timeout': '30S' }, 30],
    [{ 'grpc-timeout': '30500m' }, 30.5],
    [{ 'grpc-timeout': '30000000u' }, 30],
    [{ 'grpc-timeout': '99999999H' }, 5000],
    [{ 'grpc-timeout': '0n' }, 'refused'],
    [{ [ENVOY]: '30000' }, 30],
    [{ [ENVOY]: '0' }, 'refused'],
    [{ [TIMEX]: 'ms=30000' }, 30],
    [{ [TIMEX]: 'ms=inf' }, 5000],
    [{ [TIMEX]: 'ms=0' }, 'refused'],
    [{ [TIMEX]: 'ms=30000; origin=a.B_1-; depth=63; later=1' }, 30],
    [{ [TIMEX]: 'ms=inf;depth=64' }, 'refused'],
    [{ [TIMEX]: `wall=${iso(30_250)};now=${iso(250)}` }, 30],
    [{ [TIMEX]: `wall=${iso(-1)};now=${iso(0)}` }, 'refused'],
    [{ [TIMEX]: 'ms=50000', [ENVOY]: '40000', 'grpc-timeout': '1M' }, 40],
  ])('%j gives %s', async (headers, timeout) => {
    expect(await arrive(headers, { serviceTimeout: 5000 })).toMatchObject({ timeout, problems: [] });
  });

  test('maxDepth can be set, and a deadline holds where the service limit is off', async () => {
    expect((await arrive({ [TIMEX]: 'ms=30000;depth=2' }, { maxDepth: 2 })).timeout).toBe('refused');
    expect((await arrive({ [TIMEX]: 'ms=30000' }, { serviceTimeout: false })).timeout).toBe(30);
  });

  test.each([
    ...['ms=1;ms=2', 'ms=-1', 'ms=1;depth=-1', `ms=1;wall=${iso(1)}`, 'depth=1', 'ms', 'ms=1e3', 'wall=tomorrow']
      .concat(['wall=2025-13-45T00:00:00Z', 'ms=1;origin=a b', `ms=1;origin=${'a'.repeat(65)}`])
      .concat([`ms=1;pad=${'a'.repeat(248)}`, ['ms=1', 'ms=2']])
      .map((value) => [TIMEX, value]),
    ...['123456789m', '5', '5s', '-5S', '1.5S'].map((value) => ['grpc-timeout', value]),
    ...['-1', '1s'].map((value) => [ENVOY, value]),
  ])('%s: %s is ignored, with an event', async (header, value) => {
    expect(await arrive({ [header]: value })).toMatchObject({
      timeout: 15,
      problems: [{ problem: 'invalid', header }],
    });
  });

  test.each([251, -60_000])('a skew of %d ms is an event, and does not change the limit', async (skewMs) => {
    const result = await arrive({ [TIMEX]: `wall=${iso(skewMs + 12_000)};now=${iso(skewMs)}` });
    expect(result).toMatchObject({ timeout: 12, problems: [{ problem: 'skew', skewMs }] });
  });
});

describe('on any input', () => {
  const NAMES = ['x-request-start', 'x-request-id', 'grpc-timeout', ENVOY, TIMEX];
  const middleware = requestTimeout();

  /** With no socket, because Node's parser would refuse most of these values before the readers saw them. */
  function feed(headers) {
    const req = Object.assign(new IncomingMessage(new Socket()), { headers, httpVersionMajor: 1 });
    const res = new ServerResponse(req);
    let allowed = 0;
    middleware(req, res, () => ((allowed = Deadline.current.allowed), res.end()));
    return { allowed, ended: res.writableEnded, ...requestInfo(req) };
  }

  const WORDS = ['ms=', 'wall=', 'now=', 'origin=', 'depth=', 't=', 'inf', ';', '=', '-', '.', ' ', 'S', 'H', 'm', '9'];
  const BREAKS = ['\n', '\r', '\x85', '\u2028', '\u2029', '\x1b', '\0'];
  const piece = fc.oneof(
    fc.constantFrom(...WORDS, ...BREAKS, '__proto__', 'Infinity', 'NaN'),
    fc.nat().map(String),
    fc.string({ unit: 'binary', maxLength: 4 }),
  );
  const number = fc.oneof(fc.bigInt().map(String), fc.double().map(String), fc.nat(99_999).map(String));
  const time = fc.date({ noInvalidDate: true }).map((date) => date.toISOString());
  const value = fc.oneof(
    fc.array(piece, { maxLength: 8 }).map((pieces) => pieces.join('')),
    fc
      .tuple(fc.constantFrom('', 'ms=', 't='), number, fc.constantFrom('', 'S', 'n', '\n', ';depth=1'))
      .map((p) => p.join('')),
    fc.tuple(time, time).map(([wall, now]) => `wall=${wall};now=${now}`),
    fc.integer({ min: -1e5, max: 1e5 }).map((offset) => String(NOW + offset)),
  );

  test('the readers never throw, lengthen the limit, or put a line break in a log', () => {
    stopWallClock();
    const lines = [];
    const events = recordEvents();
    onTestFinished(logEvents({ info: (line) => lines.push(line) }));
    const kinds = new Set();
    const property = fc.property(fc.dictionary(fc.constantFrom(...NAMES), value), (headers) => {
      const { allowed, timeout, id, ended } = feed(headers);
      expect([allowed <= 15, timeout >= 0 && timeout <= 15, ended]).toEqual([true, true, true]);
      const logged = [id, ...lines.splice(0), ...events.splice(0).flatMap(Object.values)].join();
      expect(BREAKS.filter((character) => logged.includes(character))).toEqual([]);
      kinds.add(timeout === 0 ? 'refused' : timeout < 15 ? 'shortened' : 'whole');
    });
    fc.assert(property, { seed: 7, numRuns: 3000 });
    expect(kinds.size).toBe(3);
  });

  // At this size, a reader that took quadratic time would run for hours, and fail by the test's own limit.
  test('the readers get through values of four million characters', () => {
    recordEvents();
    const property = fc.property(fc.constantFrom('', ...WORDS), piece, piece, (start, repeated, end) => {
      const text = `${start.padEnd(4_000_000, repeated || ' ')}${end}`;
      expect(feed(Object.fromEntries(NAMES.map((name) => [name, text]))).timeout).toBe(15);
    });
    fc.assert(property, { seed: 7, numRuns: 60 });
  });
});
