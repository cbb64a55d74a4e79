import { RuleTester } from 'eslint';
import * as hardstop from 'hardstop';
import plugin from 'hardstop/eslint';
import typescript from 'typescript-eslint';
import { describe, it } from 'vitest';

Object.assign(RuleTester, { describe, it });

const IMPORTS = `
  import { ${Object.keys(hardstop)} } from 'hardstop';
  import { timedProcessor } from 'hardstop/bullmq';
  import { requestTimeout, routeTimeout } from 'hardstop/http';
  import { fromPool } from 'hardstop/piscina';
  import { withVirtualClock } from 'hardstop/testing';\n`;
const MARK = /«(.*?)»/gs;

/** «…» marks each place that must be reported, and «… → …» gives its suggestion too. Code with no mark must pass. */
function caseOf(marked, messageIdOf) {
  const text = /['"]hardstop['"]/.test(marked) ? marked : IMPORTS + marked;
  const unmark = (part) => part.replace(MARK, (_, inside) => inside.split(' → ')[0]);
  const errors = [...text.matchAll(MARK)].map(({ 0: whole, 1: inside, index }) => {
    const [wrong, right] = inside.split(' → ');
    const before = unmark(text.slice(0, index));
    const lines = before.split('\n');
    const column = lines.at(-1).length + 1;
    const error = { messageId: messageIdOf(marked), line: lines.length, column, endColumn: column + wrong.length };
    const output = before + right + unmark(text.slice(index + whole.length));
    return right ? { ...error, suggestions: [{ messageId: 'useSeconds', output }] } : error;
  });
  return { name: marked, code: unmark(text), ...(errors.length > 0 && { errors }) };
}

function testRule(name, messageIdOf, sources, typedSources) {
  for (const [parser, languageOptions, all] of [
    ['the default parser', {}, sources],
    ["TypeScript's parser", { parser: typescript.parser }, [...sources, ...typedSources]],
  ]) {
    const cases = all.map((source) => caseOf(source, messageIdOf));
    new RuleTester({ languageOptions }).run(`${name}, with ${parser}`, plugin.rules[name], {
      valid: cases.filter(({ errors }) => !errors),
      invalid: cases.filter(({ errors }) => errors),
    });
  }
}

const TAKE_A_LIMIT =
  `timeout optionalTimeout justTimeout justOptionalTimeout tryTimeout timeoutSync timeoutEach timeLimited
  timeLimitedSync unsafeTimeout withDeadline shield startDeadline Deadline.in timedProcessor routeTimeout`.split(/\s+/);

testRule(
  'limit-in-seconds',
  () => 'milliseconds',
  [
    ...TAKE_A_LIMIT.map((name) => `${name}(«5000 → 5», work);`),
    ...[
      '«1000 → 1»',
      '«1_500 → 1.5»',
      '«5 * 1000 → 5»',
      '«1000 * 60 * 2 → 60 * 2»',
      '«5 * 60_000 → 5 * 60»',
      '«(a + b) * 1e3 → (a + b)»',
      '«limitMs → limitMs / 1000»',
      '«LIMIT_MS → LIMIT_MS / 1000»',
      '«config?.limitMs → config?.limitMs / 1000»',
      '«2 * limitMs → 2 * limitMs / 1000»',
      '«limitMs / 2 → (limitMs / 2) / 1000»',
      '«endMs - Date.now() → (endMs - Date.now()) / 1000»',
      '«limitMs ?? 500 → (limitMs ?? 500) / 1000»',
      'seconds ?? «5000 → 5»',
      'isSlow ? «9000 → 9» : 1',
      '«Number(env.LIMIT_MS) → Number(env.LIMIT_MS) / 1000»',
      '«leftMs() → leftMs() / 1000»',
      '5',
      '999',
      'Infinity',
      '60 * 60',
      '2 * 3600',
      'ms / 1000',
      'limitMs * 0.001',
      'Math.ceil(limitMs / 1000)',
      '(limitMs / 1000) * 2',
      'limitMs / MS_PER_SECOND',
      'secondsFromMs(limitMs)',
      'items',
      'PARAMS',
      'Math.min(seconds, 3600)',
      '...args',
    ].map((limit) => `timeout(${limit}, work);`),

    "import { timeout as limit } from 'hardstop'; limit(«5000 → 5», work);",
    "import * as stop from 'hardstop'; stop.timeout(«5000 → 5», work); stop['Deadline'].in(«2000 → 2»);",
    "const stop = require('hardstop'); const { timeout } = stop; timeout(«5000 → 5», work);",
    "const { timeout: limit, Deadline: { in: after } } = require('hardstop'); limit(«5000 → 5», work); after(«2000 → 2»);",
    "require('hardstop').timeout(«5000 → 5», work);",
    "const { timeout } = await import('hardstop'); timeout(«5000 → 5», work);",
    "import { createRequire } from 'node:module'; const load = createRequire(import.meta.url); load('hardstop').timeout(«5000 → 5», work);",
    "import 'hardstop'; import { timeout } from 'another'; timeout(5000, work);",
    'function run(timeout) { timeout(5000, work); }',

    'timeout(5, work, { grace: «1000 → 1», waitTimeout: «2000 → 2», otherMs: 5000 });',
    'justTimeout(5, { do: work, grace: «1000 → 1» }); configure({ grace: «2000 → 2» });',
    'budget({ in: «1000 → 1» }); budget({ runsFor: «2000 → 2» }, work);',
    'createPool({ idleTimeout: «60000 → 60», maxQueue: 5000, memoryMb: 2048 });',
    'hedged({ after: «1000 → 1» }); adaptive({ floor: «1000 → 1», ceiling: «30000 → 30» });',
    'requestTimeout({ serviceTimeout: (req) => «15000 → 15», waitTimeout: «30000 → 30», waitOvertime: «60000 → 60» });',
    'timedProcessor((job) => { return «job.data.limitMs → job.data.limitMs / 1000»; }, work);',
    "import limits from 'hardstop/fastify'; app.register(limits, { serviceTimeout: «15000 → 15» });",
    "app.register(import('hardstop/fastify')); app.get('/', { config: { timeout: «1000 → 1» } }, work); app.route({ config: { timeout: «2000 → 2» } });",
    "app.get('/', { config: { timeout: 1000 } }, work); app.register(other, { serviceTimeout: 15000 });",
    'withDeadline(5, (deadline) => deadline.reset(«1000 → 1»)); Deadline.current?.reset(«2000 → 2»); timer.reset(3000);',
    'withVirtualClock((clock) => clock.advance(«1000 → 1»));',
    'const shared = { grace: «1000 → 1» }; timeout(5, work, shared); timeout(5, work, { ...shared });',
    'const grace = 2000; timeout(5, work, { «grace → grace: grace / 1000» });',
    'const HOUR = 3600, LONG_SECONDS = 2000; timeout(HOUR, work); timeout(LONG_SECONDS, work);',
    'let limit = 5000; limit /= 1000; timeout(limit, work);',
    'var a = b, b = a, c = { ...c }, d = d.d, e = e + 1, f = () => f; timeout(a, d, c); d(); timeout(e); timeout(f);',
  ],
  [
    'timeout(«limitMs! → (limitMs!) / 1000», work, { grace: «1000 → 1» } satisfies Options);',
    "import stop = require('hardstop'); stop.timeout<number>(«5000 → 5», work);",
    'function extend(deadline: Deadline) { deadline.reset(«5000 → 5»); }',
    'class Report { @budget({ in: «5000 → 5» }) build() {} }',
  ],
);

const inFunction = (code) => `async function run(rows, state, count, options) { ${code} }`;
const inBlock = (body) => inFunction(`await timeout(5, async () => { ${body} });`);
const withOptions = (options, target) => inFunction(`timeout(5, () => { ${target}.push(1); }, ${options});`);

testRule(
  'no-lost-write',
  (source) => (source.includes('/* refused */') ? 'refused' : 'lost'),
  [
    ...[
      '«count»++; /* refused */',
      '[«count»] = rows; return count; /* refused */',
      'for («count» of rows); /* refused */',
      '«state.done» = true;',
      'delete «state.done»;',
      '«rows[0]» += 1;',
      '«rows».sort();',
      '«state.seen»?.add(1);',
      'Object.assign(«state», { done: true });',
      'for (const row of rows) «row.done» = true;',
      'rows.forEach((row) => «state».set(row, 1));',
      'const { list } = state; «list».push(1);',
      '«rows».push(1); return rows.length;',
      '«state.done» = true; return state.other;',
      '«rows».push(1); return other.rows;',
      '«rows».push(1); function inner() { return rows; }',
      'rows.push(1); return rows;',
      'rows.sort(); return { first: rows[0] };',
      'state.total += 1; return state.total;',
      'state.list.push(1); return JSON.stringify(state);',
      'rows.push(1); const result = { rows }; return result;',
      'const done = []; for (const row of rows) { row.done = true; done.push(row); } return done;',
      'const rows = []; rows.push(1);',
      'let local = rows; local = [];',
      'const copy = [...rows]; copy.sort();',
      "const next = state.add(1, 'day'); print(next);",
      "await state.delete('/orders/1');",
      "state.log.info('parsing');",
      'globalThis.cache = {}; process.exitCode = 1;',
      'class Local { n = 1; add() { this.n++; } }',
    ].map(inBlock),
    ...[
      'timeout(5, () => «rows».push(1));',
      'timeout(5, () => rows.forEach((row) => { «row.done» = true; }));',
      'timeout(5, () => rows.sort());',
      'await timeout(5, () => («state.total» = 1));',
      'return timeLimited(5, (n) => (count += n));',
      'justTimeout(5, { do() { «rows».pop(); }, onTimeout() { rows.pop(); } });',
      'function block() { «rows».pop(); } tryTimeout(5, block); timeoutSync(5, block);',
      'timeLimited(5, () => { «count»++; });',
      'timeLimited(5, () => { count++; return count; });',
      'timedProcessor(5, (job) => { «rows».push(job.id); });',
      'createPool({ setup() { «state.ready» = true; } });',
      'timeoutEach(5, function* () { «rows».push(1); yield 1; });',
      'timeoutEach(5, function* () { rows.push(1); yield rows; });',
      'optionalTimeout(count, () => { «rows».pop(); });',
      'optionalTimeout(null, () => { rows.pop(); });',
      'withDeadline(5, () => { count++; }); unsafeTimeout(5, () => { count++; }); shield(5, () => { count++; });',
      "configure({ strategy: 'cooperative' }); timeout(5, () => { count++; });",
      'const pool = createPool(); timeout(5, () => { «rows».pop(); }, { strategy: pool });',
      'const list = remote(rows), add = remote((row) => rows.push(row)); timeout(5, () => { list.push(1); add(2); });',
      'const services = { list: remote(rows) }; timeout(5, () => { services.list.push(1); });',
      'const view = new Int32Array(new SharedArrayBuffer(4)); timeout(5, () => { view[0] = 1; });',
      'const seen = new Set(); timeLimited(5, (key) => { if (seen.has(key)) return; seen.add(key); });',
      'const seen = new Set(); timeout(5, () => { «seen».add(1); });',
    ].map(inFunction),
    ...[
      "{ strategy: 'process' }",
      '{ grace: 1 }',
      '{ strategy: fromPool(state) }',
      '{ strategy: adaptive() }',
      "{ ...options, strategy: 'thread' }",
    ].map((options) => withOptions(options, '«rows»')),
    ...[
      "{ strategy: 'cooperative' }",
      'options',
      '{ ...options }',
      '{ strategy: state }',
      "{ strategy: hedged({ strategy: 'cooperative' }) }",
    ].map((options) => withOptions(options, 'rows')),
    'class Job { pool = createPool(); run() { timeout(5, () => { «this.done» = true; }, { strategy: this.pool }); } }',
    'class Job { constructor(map) { this.store = remote(map); } run() { timeout(5, () => { this.store.set(1, 2); }); } }',
    "import _ from 'lodash'; timeout(5, () => { const made = {}; _.set(made, 'a', 1); return made; });",
    "import { rows } from './rows.js'; timeout(5, () => { «rows».push(1); });",
  ],
  [
    inBlock('(«rows» as number[]).push(1); «state!.done» = true;'),
    inBlock('rows.push(1); return rows as number[];'),
    withOptions("{ strategy: 'cooperative' as const }", 'rows'),
  ],
);

const underDeadline = (body) => `withDeadline(5, async (deadline) => { ${body} });`;

testRule(
  'no-swallowed-timeout',
  () => 'swallowed',
  [
    ...[
      'try { checkpoint(); } «catch» {}',
      'try { deadline.check(); } «catch» (error) { skipped++; }',
      'try { deadline.signal.throwIfAborted(); } «catch» {}',
      'try { rows.forEach(() => checkpoint()); } «catch» {}',
      'try { checkpoint(); checkpoint(); } «catch» { later(() => { throw new Error(); }); }',
      'try { try { checkpoint(); } catch (error) { throw error; } } «catch» {}',
      'try { try { checkpoint(); } finally { close(); } } «catch» {}',
      'function step(n) { checkpoint(); step(n - 1); } try { step(9); } «catch» {}',
      'async function step() { checkpoint(); } try { await step(); } «catch» {}',
      'async function step() { checkpoint(); } await step().then(print).catch(«async» () => {});',
      'async function step() { checkpoint(); } try { step(); } catch {} step().catch(report);',
      'try { checkpoint(); } catch (error) { log(error); }',
      'try { checkpoint(); } catch ({ code }) { if (code) return; }',
      'try { checkpoint(); } catch { throw new Error(); }',
      'try { checkpoint(); } catch { checkpoint(); }',
      'try { checkpoint(); } catch { if (deadline.expired) return; }',
      'checkpoint(); try { parse(); } catch {}',
      'try { parse(); } catch {} finally { checkpoint(); }',
      'try { setTimeout(() => checkpoint()); } catch {}',
      'try { database.check(); } catch {}',
      'shield(null, () => { try { checkpoint(); } catch {} });',
    ].map(underDeadline),
    'timeout(5, () => { try { checkpoint(); } «catch» {} });',
    'export function step() { try { checkpoint(); } «catch» {} }',
    'const { deadline } = startDeadline(5); try { deadline.check(); } «catch» {} try { checkpoint(); } «catch» {}',
    'try { checkpoint(); } catch {}',
    'try { withDeadline(5, () => checkpoint()); } catch {}',
  ],
  [
    'function step(deadline: Deadline) { try { deadline.check(); } «catch» (error: unknown) {} }',
    underDeadline('try { Deadline.current!.check(); } catch (error) { log((error as Error).message); }'),
  ],
);
