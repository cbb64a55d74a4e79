// Timers, sockets and batches that are first made under a deadline, and go on after its work has ended.
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { text as readText } from 'node:stream/consumers';
import { context, createContextKey } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { OTLPLogExporter } from '@opentelemetry/exporter-logs-otlp-http';
import { OTLPMetricExporter } from '@opentelemetry/exporter-metrics-otlp-http';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { BatchLogRecordProcessor, LoggerProvider } from '@opentelemetry/sdk-logs';
import { MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
import { BasicTracerProvider, BatchSpanProcessor, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { checkpoint, Deadline, shield, subscribe, timeout, TimeoutError, withDeadline } from 'hardstop';
import { patchHttp } from 'hardstop/http';
import { traceTimeouts } from 'hardstop/otel';
import { withVirtualClock } from 'hardstop/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import winston from 'winston';
import { aborted, ask, deferred, listen, LONG, never, servers } from '../support/http.js';

const patch = (options) => onTestFinished(patchHttp(options));
const virtual = (name, block) => test(name, () => withVirtualClock(block));
const answerOk = () => listen((req, res) => res.end('ok'));
const tryFetch = (url, init) =>
  fetch(url, init).then(
    (response) => response.text(),
    ({ name }) => name,
  );

/** A mock collector. `received(word)` waits for a body that has the word. */
async function startCollector() {
  let bodies = '';
  const url = await listen(async (req, res) => {
    const body = await readText(req);
    bodies += body;
    res.end('{}');
  });
  return { url, received: (word) => expect.poll(() => bodies, { timeout: 20_000 }).toContain(word) };
}

/** Each runs `use` under a deadline that has passed before any timer can fire. */
const works = {
  'a withDeadline that succeeds': (use, clock) => withDeadline(1, async () => use()).then(() => clock.advance(2)),
  'a withDeadline that times out': (use, clock) =>
    expect(withDeadline(1, async () => (use(), clock.advance(2), checkpoint()))).rejects.toThrow(TimeoutError),
  async 'a request that times out'(use, clock) {
    const url = await servers.express({}, () => (use(), clock.advance(20), never()));
    expect((await ask(url)).status).toBe(503);
  },
};

function useContextManager() {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  onTestFinished(() => context.disable());
}

function tracerWith(processor) {
  const provider = new BasicTracerProvider({ spanProcessors: [processor] });
  onTestFinished(() => provider.shutdown());
  return provider.getTracer('test');
}

/** An exporter that is not OTLP's, and does not name itself. */
const plainExporter = (url) => ({
  export(spans, done) {
    const body = spans.map(({ name }) => name).join();
    fetch(url, { method: 'POST', body }).then(
      () => done({ code: 0 }),
      (error) => done({ code: 1, error }),
    );
  },
  async shutdown() {},
});

describe('OpenTelemetry', () => {
  /** Each gives a function that records `word`, and so starts the SDK's timer. */
  const signals = {
    traces(url) {
      const tracer = tracerWith(new BatchSpanProcessor(new OTLPTraceExporter({ url }), { scheduledDelayMillis: 10 }));
      return (word) => tracer.startSpan(word).end();
    },
    logs(url) {
      const processor = new BatchLogRecordProcessor({
        exporter: new OTLPLogExporter({ url }),
        scheduledDelayMillis: 10,
      });
      const provider = new LoggerProvider({ processors: [processor] });
      onTestFinished(() => provider.shutdown());
      return (word) => provider.getLogger('test').emit({ body: word });
    },
    metrics(url) {
      let provider;
      onTestFinished(() => provider.shutdown());
      return (word) => {
        const exporter = new OTLPMetricExporter({ url });
        provider = new MeterProvider({
          readers: [new PeriodicExportingMetricReader({ exporter, exportIntervalMillis: 50 })],
        });
        provider.getMeter('test').createCounter(word).add(1);
      };
    },
    'traces of an exporter that is not OTLP'(url) {
      useContextManager();
      const tracer = tracerWith(new BatchSpanProcessor(plainExporter(url), { scheduledDelayMillis: 10 }));
      return (word) => tracer.startSpan(word).end();
    },
  };

  describe.each(Object.entries(signals))('exports %s', (_, start) => {
    for (const [name, work] of Object.entries(works)) {
      virtual(`after ${name}`, async (clock) => {
        patch();
        const { url, received } = await startCollector();
        const record = start(url);
        await work(() => record('checkout'), clock);
        await received('checkout');
      });
    }
  });

  test("exports traceTimeouts' span of a call that an expired deadline refused", async () => {
    patch();
    const { url, received } = await startCollector();
    onTestFinished(traceTimeouts({ tracer: tracerWith(new SimpleSpanProcessor(plainExporter(url))) }));
    await expect(withDeadline(0, () => timeout(LONG, () => 1, { name: 'render' }))).rejects.toThrow(TimeoutError);
    await received('render');
  });

  test("does not free an application's request that is only hidden from tracing", async () => {
    patch();
    useContextManager();
    const url = await answerOk();
    const hidden = context.active().setValue(createContextKey('OpenTelemetry SDK Context Key SUPPRESS_TRACING'), true);
    expect(await withDeadline(0, () => context.with(hidden, () => tryFetch(url)))).toBe('TimeoutError');
  });
});

describe("winston's batches", () => {
  for (const [name, work] of Object.entries(works)) {
    const isListed = name.includes('times out');
    virtual(`arrive after ${name}${isListed ? ', at an origin in `except`' : ''}`, async (clock) => {
      const { url, received } = await startCollector();
      patch(isListed ? { except: [url] } : undefined);
      const { hostname: host, port } = new URL(url);
      const transports = [new winston.transports.Http({ host, port, batch: true, batchInterval: 10 })];
      const logger = winston.createLogger({ transports });
      // Until it flows, the logger hands lines over in the context that made it.
      await new Promise(setImmediate);
      await work(() => logger.info('checkout'), clock);
      await received('checkout');
    });
  }
});

describe('except', () => {
  test('leaves its origins alone, and no others', async () => {
    const arrived = deferred();
    const listed = await listen((req, res) => {
      if (req.url === '/slow') arrived.resolve(res);
      else res.end(req.headers['x-timex-deadline'] ?? 'no header');
    });
    const other = await answerOk();
    patch({ propagate: [listed] });
    const undo = patchHttp({ except: [listed] });
    onTestFinished(undo);
    await withDeadline(LONG, async (deadline) => {
      const slow = tryFetch(`${listed}/slow`);
      const res = await arrived.promise;
      deadline.reset(0);
      expect([await tryFetch(listed), (await ask(listed)).text]).toEqual(['no header', 'no header']);
      res.end('not aborted');
      expect([await slow, await tryFetch(other)]).toEqual(['not aborted', 'TimeoutError']);
      undo();
      expect(await tryFetch(listed)).toBe('TimeoutError');
    });
  });

  test.each([['http://a.test'], [['a.test']], [['http://a.test/v1/logs']]])('refuses %j', (except) =>
    expect(() => patchHttp({ except })).toThrow(/except must be/),
  );
});

describe('what a block leaves behind', () => {
  /** `leave()` makes an interval, which calls `work` at its first tick after `fire()`. That gives the result. */
  function leftover(work) {
    const result = deferred();
    let isDue = false;
    const leave = () => {
      const timer = setInterval(() => isDue && (clearInterval(timer), result.resolve(work())), 1);
    };
    return { leave, fire: () => ((isDue = true), result.promise) };
  }

  const fail = () => Promise.reject(new Error('failed'));
  const fallBack = (clock) => (clock.advance(2), aborted(Deadline.current.signal));
  const inOuter = (seconds, block) => withDeadline(seconds, () => (block(), never()));
  test.each([
    ['a block that succeeded', 'ok', (leave) => withDeadline(1, async () => leave())],
    ['one whose signal fires later', 'ok', (leave) => withDeadline(1, async (own) => (leave(), own.signal))],
    ['one whose value looks unsettled', 'ok', (leave) => withDeadline(1, async () => (leave(), '{ <pending> }'))],
    ['a shield that succeeded', 'ok', (leave) => shield(1, async () => leave())],
    ['two that succeeded', 'ok', (leave) => withDeadline(1, () => withDeadline(1, async () => leave()))],
    ['one within a longer deadline', 'ok', (leave) => void inOuter(LONG, () => withDeadline(1, async () => leave()))],
    [
      'one that excludes http',
      'ok',
      (leave) => void inOuter(1, () => withDeadline(5, async () => leave(), { exclude: ['http'] })),
    ],
    [
      'one within an expired deadline',
      'TimeoutError',
      (leave) => void inOuter(1, () => withDeadline(5, async () => leave())),
    ],
    ['a block that is still running', 'TimeoutError', (leave) => void inOuter(1, leave)],
    ['a block that works through callbacks', 'TimeoutError', (leave) => withDeadline(1, leave)],
    ['a block that failed', 'TimeoutError', (leave) => withDeadline(1, () => (leave(), fail())).catch(() => {})],
    [
      'one that gave up at its expiry',
      'TimeoutError',
      (leave, clock) => withDeadline(1, async () => (leave(), await null, fallBack(clock))),
    ],
  ])("an interval's fetch, after %s, gives %s", (_, expected, run) =>
    withVirtualClock(async (clock) => {
      patch();
      const url = await answerOk();
      const { leave, fire } = leftover(() => tryFetch(url));
      await run(leave, clock);
      clock.advance(2);
      expect(await fire()).toBe(expected);
    }),
  );

  virtual('still stops at a checkpoint, and a body that it returned is still aborted', async (clock) => {
    patch();
    const url = await listen((req, res) => res.write('half'));
    const { leave, fire } = leftover(async () => checkpoint());
    const response = await withDeadline(1, () => (leave(), fetch(url)));
    const body = response.text();
    clock.advance(2);
    await expect(body).rejects.toThrow(TimeoutError);
    await expect(fire()).rejects.toThrow(TimeoutError);
  });

  virtual("a socket's listener sends freely once the block that opened it has succeeded", async (clock) => {
    patch();
    const [url, broker, sent] = [await answerOk(), net.createServer().listen(0, '127.0.0.1'), deferred()];
    onTestFinished(() => void broker.close());
    await once(broker, 'listening');
    const [subscriber] = await withDeadline(1, () => {
      net.connect(broker.address().port, '127.0.0.1').on('data', () => sent.resolve(tryFetch(url)));
      return once(broker, 'connection');
    });
    clock.advance(2);
    subscriber.end('message');
    expect(await sent.promise).toBe('ok');
  });

  virtual('a keep-alive socket brings no deadline to the callbacks of its next user', async (clock) => {
    patch();
    const [url, agent] = [await answerOk(), new http.Agent({ keepAlive: true, maxSockets: 1 })];
    onTestFinished(() => agent.destroy());
    const late = withDeadline(1, async () => (await ask(url, { agent }), clock.advance(2), checkpoint()));
    await expect(late).rejects.toThrow(TimeoutError);
    const seen = await new Promise((resolve) => {
      const request = http.get(url, { agent }, (response) =>
        response.resume().on('end', () => resolve([request.reusedSocket, Deadline.current])),
      );
    });
    expect(seen).toEqual([true, undefined]);
  });
});

describe('a report of an expiry is not refused by it', () => {
  test("from a listener to withDeadline's event", async () => {
    patch();
    const [url, sent] = [await answerOk(), deferred()];
    onTestFinished(subscribe(({ outcome }) => outcome === 'timeout' && sent.resolve(tryFetch(url))));
    expect(() => withDeadline(0, () => checkpoint())).toThrow(TimeoutError);
    expect(await sent.promise).toBe('ok');
  });

  test.each([
    ['finish', 'a 503'],
    ['close', 'a 503'],
    ['close', 'a cut-off response'],
  ])('from an access log, at the %s of %s', async (event, answer) => {
    patch();
    const [collector, sent] = [await answerOk(), deferred()];
    const url = await servers.express({}, ({ res }) => {
      res.on(event, () => sent.resolve(tryFetch(collector)));
      if (answer !== 'a 503') res.write('half');
      return (Deadline.current.reset(0), 'late');
    });
    await ask(url).catch(() => {});
    expect(await sent.promise).toBe('ok');
  });
});
