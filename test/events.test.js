import { subscribe as subscribeToChannel, unsubscribe } from 'node:diagnostics_channel';
import { Writable } from 'node:stream';
import { context, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { checkpoint, createPool, logEvents, timeout, tryTimeout, withDeadline } from 'hardstop';
import { traceTimeouts } from 'hardstop/otel';
import { collectEvents, withVirtualClock } from 'hardstop/testing';
import pino from 'pino';
import { expect, test } from 'vitest';
import winston from 'winston';
import { LONG, spin } from './support/blocks.js';
import { runScript } from './support/scripts.js';

test('each call ends with one event, and workers have their own', async () => {
  const events = collectEvents();
  const strategy = createPool({ spareWorkers: 0 });
  await timeout(LONG, () => 1, { strategy, name: 'good' });
  await tryTimeout(LONG, () => JSON.parse('{'), { strategy });
  await tryTimeout(0.01, spin, { strategy });
  await tryTimeout(LONG, spin, { strategy, signal: AbortSignal.abort() });
  events.stop();
  await strategy.close();

  const calls = events.filter(({ type }) => type === 'call');
  const times = { waitedMs: expect.any(Number), captureMs: expect.any(Number), elapsedMs: expect.any(Number) };
  expect(calls[0]).toStrictEqual({
    type: 'call',
    name: 'good',
    strategy: 'thread',
    allowedMs: LONG * 1000,
    ...times,
    outcome: 'ok',
    errorName: undefined,
  });
  expect(calls.slice(1).map(({ outcome, errorName }) => [outcome, errorName])).toEqual([
    ['error', 'SyntaxError'],
    ['timeout', 'TimeoutError'],
    ['aborted', 'AbortError'],
  ]);
  expect(calls[2].elapsedMs).toBeGreaterThanOrEqual(10);
  expect(events.filter(({ type }) => type === 'worker').map(({ state, reason }) => [state, reason])).toEqual([
    ['started', undefined],
    ['killed', 'timeout'],
  ]);
});

test('each withDeadline ends with one, on the diagnostics channel', () =>
  withVirtualClock(async (clock) => {
    const seen = [];
    const listener = ({ outcome, elapsedMs, strategy }) => seen.push([strategy, outcome, elapsedMs]);
    subscribeToChannel('hardstop', listener);
    await withDeadline(5, async () => clock.advance(await 2));
    expect(() => withDeadline(1, () => (clock.advance(1), checkpoint()))).toThrow();
    unsubscribe('hardstop', listener);
    expect(seen).toEqual([
      ['deadline', 'ok', 2000],
      ['deadline', 'timeout', 1000],
    ]);
  }));

test('a listener that throws breaks no call, and is reported once', async () => {
  const { stdout, stderr, code } = await runScript(`
    import { subscribe, timeout } from 'hardstop';
    subscribe(() => { throw new Error('bad listener'); });
    console.log(await timeout(60, () => 1), await timeout(60, () => 2));`);
  expect([stdout, code, stderr.match(/HARDSTOP_LISTENER/g).length]).toEqual(['1 2\n', 0, 1]);
});

test.each(
  Object.entries({
    pino: (stream) => [pino(stream), ({ level, msg }) => [level === 40 ? 'warn' : 'info', msg]],
    winston: (stream) => [
      winston.createLogger({ transports: new winston.transports.Stream({ stream }) }),
      ({ level, message }) => [level, message],
    ],
  }),
)("logEvents writes one line an event to %s, with users' text quoted", (_name, open) => {
  const written = [];
  const [logger, read] = open(
    new Writable({ write: (chunk, _encoding, done) => (written.push(JSON.parse(chunk)), done()) }),
  );
  const undo = logEvents(logger);
  withVirtualClock(() => {
    withDeadline(1, () => {}, { name: 'a "b"\noutcome=forged\u2028%s' });
    expect(() => withDeadline(0, () => checkpoint())).toThrow();
    undo();
    withDeadline(1, () => {});
  });
  expect(written.map(read)).toEqual([
    [
      'info',
      String.raw`source=hardstop type=call name="a \"b\"\noutcome=forged\u2028%s" strategy=deadline allowedMs=1000 waitedMs=0 elapsedMs=0 outcome=ok`,
    ],
    [
      'warn',
      'source=hardstop type=call strategy=deadline allowedMs=0 waitedMs=0 elapsedMs=0 outcome=timeout errorName="TimeoutError"',
    ],
  ]);
});

test('traceTimeouts makes a span a call, under the active span, with error status on expiry', async () => {
  const exporter = new InMemorySpanExporter();
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
  const undo = traceTimeouts();
  const under = (name, limit, block) =>
    trace
      .getTracer('test')
      .startActiveSpan(
        'request',
        async (span) => (await tryTimeout(limit, block, { name }), span.spanContext().spanId),
      );
  const [slowParent, fastParent] = await Promise.all([under('slow', 0.05, spin), under('fast', LONG, () => 1)]);
  undo();
  await timeout(LONG, () => 1);

  const spans = Object.fromEntries(exporter.getFinishedSpans().map((span) => [span.name, span]));
  expect(Object.keys(spans).sort()).toEqual(['fast', 'slow']);
  expect([spans.slow.parentSpanContext.spanId, spans.fast.parentSpanContext.spanId]).toEqual([slowParent, fastParent]);
  expect([spans.slow.status.code, spans.fast.status.code]).toEqual([SpanStatusCode.ERROR, SpanStatusCode.UNSET]);
  expect(spans.slow.attributes).toMatchObject({ 'hardstop.outcome': 'timeout', 'hardstop.allowed_ms': 50 });
  expect(spans.slow.duration[0] + spans.slow.duration[1] / 1e9).toBeGreaterThanOrEqual(0.049);
});
