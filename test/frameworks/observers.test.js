// hardstop reads a block's `this` through V8's debugger. Debuggers and monitoring agents must go on working beside that.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import WebSocket from 'ws';
import { succeed } from '../support/installed.js';
import { codeOf } from '../support/recipes.js';
import { writeFiles } from '../support/scripts.js';
import { installProject } from './project.js';

let project, app;
beforeAll(async () => void ({ project, app } = await installProject()));
afterAll(() => rmSync(project, { recursive: true }));

const USES_THIS = `
  import { timeout } from 'hardstop';
  let shared = 0;
  const bump = () => ++shared;
  class Service {
    n = 3;
    read(strategy) { return timeout(60, () => [this.n, bump(), shared], { strategy }); }
    fail() { return timeout(60, () => { throw new RangeError('only ' + this.n); }); }
    spin() { return timeout(0.1, () => { while (this.n); }); }
  }
  const results = [];
  for (let round = 0; round < 10; round++) for (const strategy of ['thread', 'process']) results.push(await new Service().read(strategy));
  console.log(JSON.stringify([...new Set(results.map(String))]), await new Service().spin().catch(({ code }) => code));`;
const PRINTED = '["3,1,1"] ERR_TIMEOUT\n';

describe('an attached debugger', () => {
  /** Runs `source` with a debugger that resumes at each pause. */
  async function debug(source, flag, isInEnvironment) {
    const option = `${flag}=127.0.0.1:0`;
    // It waits for its input to end, which it does once the debugger is attached.
    writeFiles(app, { 'debugged.mjs': `for await (const _ of process.stdin); ${source} process.exit();` });
    const env = { PATH: process.env.PATH, ...(isInEnvironment && { NODE_OPTIONS: option }) };
    const args = ['--max-old-space-size=500', '--no-warnings', ...(isInEnvironment ? [] : [option]), 'debugged.mjs'];
    const child = spawn(process.execPath, args, { cwd: app, env, timeout: 60_000, killSignal: 'SIGKILL' });
    let [stdout, stderr, pauses, socket] = ['', '', 0];
    child.stdout.on('data', (text) => (stdout += text));
    child.stderr.on('data', (text) => {
      const [url] = /ws:\S+(?=\n)/.exec((stderr += text)) ?? [];
      if (stderr.includes('to disconnect')) socket.close();
      if (!url || socket) return;
      let id = 0;
      const send = (method) => socket.send(JSON.stringify({ id: ++id, method }));
      socket = new WebSocket(url).on('open', () =>
        ['Debugger.enable', 'NodeRuntime.enable', 'Runtime.enable'].forEach(send),
      );
      socket.on('message', (text) => {
        const message = JSON.parse(text);
        if (message.id === 3) child.stdin.end();
        // Node forgets a word to run that comes before it has begun to wait, and then waits for ever.
        if (message.method === 'NodeRuntime.waitingForDebugger') send('Runtime.runIfWaitingForDebugger');
        if (message.method === 'Debugger.paused') [pauses++, send('Debugger.resume')];
      });
    });
    const [code] = await once(child, 'close');
    return { code, stdout, pauses };
  }

  test.each([
    ['--inspect', 0, false],
    ['--inspect-wait', 0, false],
    ['--inspect-brk', 1, false],
    ['--inspect-brk', 1, true],
  ])('under %s, blocks run, and it hears of %i pauses (in NODE_OPTIONS: %s)', async (flag, pauses, isInEnvironment) => {
    expect(await debug(USES_THIS, flag, isInEnvironment)).toEqual({ code: 0, stdout: PRINTED, pauses });
  });

  test("pauses in the block of the recipe's example", async () => {
    const source = codeOf('Debugging a block').find((code) => code.includes('debugger;'));
    expect(await debug(source, '--inspect')).toEqual({ code: 0, stdout: 'true\n', pauses: 1 });
  });
});

/** Stands in for an agent's collector until the test ends, and keeps the body of each request. */
async function startCollector() {
  const bodies = [];
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (body) bodies.push(String(request.headers['content-encoding'] === 'gzip' ? gunzipSync(body) : body));
    response.end('{}');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close());
  return { host: `127.0.0.1:${server.address().port}`, bodies };
}

// Each agent is preloaded, as its makers advise, and so it is loaded in the workers too.
const runWithAgent = (agent, main, env) => {
  writeFiles(app, { 'agent.mjs': agent, 'main.mjs': main });
  return succeed(process.execPath, ['--import', './agent.mjs', 'main.mjs'], { cwd: app, env });
};

test("beside Sentry's includeLocalVariables, blocks run, and errors are reported with their variables", async () => {
  const { host, bodies } = await startCollector();
  const agent = `
    import * as Sentry from '@sentry/node';
    Sentry.init({ dsn: 'http://key@${host}/1', includeLocalVariables: true });`;
  const main = `
    import inspector from 'node:inspector';
    import { setTimeout as sleep } from 'node:timers/promises';
    import * as Sentry from '@sentry/node';
    // Its worker has attached once a caught error pauses this thread, which a session of our own hears of too.
    const session = new inspector.Session();
    let pauses = 0;
    session.connect();
    session.on('Debugger.paused', () => pauses++).post('Debugger.enable');
    while (pauses === 0) { try { throw new Error(); } catch {} await sleep(20); }
    session.disconnect();
    ${USES_THIS}
    await new Service().fail().catch((error) => Sentry.captureException(error));
    function charge(customer) { throw new TypeError('no card for ' + customer.length); }
    try { charge('Ada'); } catch (error) { Sentry.captureException(error); }
    await Sentry.flush(60_000);
    process.exit();`;
  expect((await runWithAgent(agent, main)).stdout).toBe(PRINTED);

  const items = bodies.flatMap((body) => body.trim().split('\n')).map((line) => JSON.parse(line));
  const errors = items.flatMap((item) => item.exception?.values ?? []);
  expect(errors.map(({ value }) => value).sort()).toEqual(['no card for 3', 'only 3']);
  const { frames } = errors.find(({ type }) => type === 'TypeError').stacktrace;
  expect(frames.at(-1)).toMatchObject({ function: 'charge', vars: { customer: 'Ada' } });
});

test("beside OpenTelemetry's instrumentation, blocks run, and a request's trace goes on after one", async () => {
  const { host, bodies } = await startCollector();
  const agent = `
    import { HttpInstrumentation } from '@opentelemetry/instrumentation-http';
    import { NodeSDK } from '@opentelemetry/sdk-node';
    export const sdk = new NodeSDK({ instrumentations: [new HttpInstrumentation()] });
    sdk.start();`;
  const main = `
    import { once } from 'node:events';
    import { createRequire } from 'node:module';
    import { trace } from '@opentelemetry/api';
    import { sdk } from './agent.mjs';
    const http = createRequire(import.meta.url)('node:http');
    ${USES_THIS}
    const server = http.createServer(async (request, response) => {
      const answer = await new Service().read('thread');
      trace.getTracer('app').startSpan('after the block').end();
      response.end(String(answer));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    console.log(await (await fetch('http://127.0.0.1:' + server.address().port)).text());
    await new Promise((resolve) => server.close(resolve));
    await sdk.shutdown();`;
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://${host}`,
    OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
    OTEL_METRICS_EXPORTER: 'none',
    OTEL_LOGS_EXPORTER: 'none',
  };
  expect(await runWithAgent(agent, main, env)).toMatchObject({ stdout: `${PRINTED}3,1,1\n`, stderr: '' });

  const spans = bodies
    .flatMap((body) => JSON.parse(body).resourceSpans)
    .flatMap(({ scopeSpans }) => scopeSpans.flatMap(({ spans }) => spans));
  expect(spans.map(({ name }) => name)).toEqual(expect.arrayContaining(['GET', 'after the block']));
  const named = (name) => spans.find((span) => span.name === name);
  expect(named('after the block').parentSpanId).toBe(named('GET').spanId);
});
