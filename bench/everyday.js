// Inline blocks over the work that applications really guard. Piscina runs the same files in everyday/ as its worker files.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { abortable } from './contenders.js';
import { loadSubject, SUBJECT } from './subject.js';
import { check, latency, now, spread } from './timing.js';

const pathTo = (name) => fileURLToPath(new URL(`everyday/${name}.js`, import.meta.url));

/** Gives a function that starts the contender, and gives its way to call `work`. */
async function prepare(who, name, { work, guarded }) {
  if (who === 'hardstop') {
    const { timeout } = await loadSubject();
    return () => (guarded ? (n) => guarded(timeout, n) : (n) => timeout(5, () => work(n)));
  }
  const { Piscina } = await import('piscina');
  const options = { filename: pathTo(name), name: 'work', minThreads: 2, maxThreads: 2, recordTiming: false };
  return () => abortable(new Piscina(options))('work', 5);
}

/** Runs everyday/holds.js over the work called `name`, in a process of its own. `extraVariables` go into the bundle's scope. */
async function holds(name, { isBundled, extraVariables = 0 }) {
  const { build } = await import('esbuild');
  const names = Array.from({ length: extraVariables }, (_, n) => `extra${n}`);
  const padding = `${names.map((each, n) => `const ${each} = [${n}];`).join('')} globalThis.extras = () => [${names}];`;
  const [hardstop, work, program] = [import.meta.resolve(SUBJECT), pathTo(name), pathTo('holds')].map((path) =>
    JSON.stringify(path.startsWith('file:') ? fileURLToPath(path) : path),
  );
  const contents = `import { timeout } from ${hardstop}; import { work } from ${work}; import { reportHolds } from ${program};
    ${padding} reportHolds(timeout, work);`;
  const folder = mkdtempSync(join(tmpdir(), 'hardstop-bench-'));
  try {
    const outfile = join(folder, isBundled ? 'app.cjs' : 'app.mjs');
    const options = isBundled ? { bundle: true, minify: true, format: 'cjs' } : { format: 'esm' };
    await build({ stdin: { contents, resolveDir: folder }, outfile, platform: 'node', ...options });
    return JSON.parse(execFileSync(process.execPath, [outfile], { encoding: 'utf8' }));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const PACKAGE_FUNCTIONS = {
  marked: ({ marked }) => marked.parseInline,
  lodash: (module) => module.default.camelCase,
  zod: ({ z }) => z.util.esc,
};

const bundled = (who, name) => holds(name, { isBundled: who === 'hardstop' });
const crowded = (who) => holds('zod', { isBundled: true, extraVariables: who === 'hardstop' ? 20_000 : 2000 });

async function serve(guard, client = 'load') {
  const server = fork(pathTo('server'), [guard], { execArgv: [] });
  try {
    const [port] = await once(server, 'message');
    return await (await import(pathTo('load')))[client](port);
  } finally {
    server.kill();
  }
}

const LARGE_WORK = {
  jsdom:
    ({ JSDOM }) =>
    () =>
      new JSDOM('<p>text</p>').window.document.body.textContent,
  mathjs:
    ({ evaluate }) =>
    () =>
      evaluate('2 ^ 10'),
  typescript:
    ({ default: ts }) =>
    () =>
      ts.transpile('const n: number = 1;'),
};

/** How long one call holds the calling thread. */
async function hold(timeout, work) {
  const startedAt = now();
  const call = timeout(60, () => work());
  const heldMs = now() - startedAt;
  check(await call, work());
  return heldMs;
}

export const everydayMeasures = {
  async call(who, name) {
    const module = await import(pathTo(name));
    const expected = Array.from({ length: 200 }, (_, n) => module.work(n));
    return latency((await prepare(who, name, module))(), (n) => expected[n]);
  },

  /** The calling thread has never run the work itself, so whatever a package puts off until its first use is still undone. */
  async unusedCall(who, name) {
    const other = await import(`${pathTo(name)}?other`);
    const expected = Array.from({ length: 200 }, (_, n) => other.work(n));
    return latency((await prepare(who, name, await import(pathTo(name))))(), (n) => expected[n]);
  },

  async stall(who, name) {
    const module = await import(pathTo(name));
    const expected = module.work(1);
    const start = await prepare(who, name, module);
    let longest = 0;
    let tickedAt = now();
    const tick = () => {
      longest = Math.max(longest, now() - tickedAt);
      tickedAt = now();
    };
    setInterval(tick, 1);
    check(await start()(1), expected);
    tick();
    const value = longest;
    // Node 20 aborts if the process exits while a thread is loading an ES module, as piscina's second one may be.
    await setTimeout(500);
    return { value };
  },

  /** What a block that calls an unconfigured package holds the calling thread for, beyond one that calls Node's own function. */
  async packageCheck(_who, name) {
    const [{ timeout }, module] = await Promise.all([loadSubject(), import(name)]);
    const holds = [[], []];
    const works = [basename, PACKAGE_FUNCTIONS[name](module)];
    for (let n = 0; n < 4000; n++) {
      const work = works[n % 2];
      const startedAt = now();
      const call = timeout(5, () => String(work('text')));
      holds[n % 2].push(now() - startedAt);
      check(await call, String(work('text')));
    }
    const [without, withPackage] = holds.map((each) => spread(each.slice(1000)).value);
    return { value: withPackage - without };
  },

  async largeFirst(_who, name) {
    const [{ timeout }, module] = await Promise.all([loadSubject(), import(name)]);
    return { value: await hold(timeout, LARGE_WORK[name](module)) };
  },

  async afterHeavyUse() {
    const [{ timeout }, { default: hljs }] = await Promise.all([loadSubject(), import('highlight.js')]);
    const work = () => hljs.highlight('let x = 1;', { language: 'javascript' }).value;
    hljs.highlightAuto('let x = 1;');
    const samples = [];
    for (let n = 0; n < 30; n++) samples.push(await hold(timeout, work));
    return spread(samples.slice(10));
  },

  bundledFirst: async (who, name) => (await bundled(who, name)).first,
  bundledLater: async (who, name) => (await bundled(who, name)).later,
  crowdedFirst: async (who) => (await crowded(who)).first,
  crowdedLater: async (who) => (await crowded(who)).later,

  serverFirst: async (who) => ({ value: await serve(who, 'firstAnswer') }),
  server: async (who) => ({ value: (await serve(who)).rate }),
  serverReusing: async (who) => ({ value: (await serve(who === 'hardstop' ? 'reusing' : who)).rate }),
  serverPrepared: async (who) => ({ value: (await serve(who === 'hardstop' ? 'prepared' : who)).rate }),
  serverReusingP99: async (who) => ({ value: (await serve(who === 'hardstop' ? 'reusing' : who)).p99 }),
};
