// Builds dist/. The library is one CommonJS file, and the ES modules only re-export it, so that an application which both
// imports and requires hardstop has one current deadline and one class of each error.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, transform } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const require = createRequire(import.meta.url);
const manifest = JSON.parse(readFileSync('package.json', 'utf8'));

// Built aside and swapped in, so that a running test never sees half of a build.
mkdirSync('.cache', { recursive: true });
const out = `.cache/dist-${process.pid}`;
mkdirSync(out);
process.on('exit', () => rmSync(out, { recursive: true, force: true }));
const write = (name, text) => writeFileSync(join(out, name), text);

/** Serves `modules`, which maps an import's path or its file to the code that takes its place. */
const replacing = (modules) => ({
  name: 'replace',
  setup(plugin) {
    plugin.onResolve({ filter: /^\.\/(core|worker-source)\.cjs$/ }, ({ path }) => ({ path, external: true }));
    plugin.onResolve({ filter: /^hardstop:|\.c?ts$/ }, ({ path, resolveDir, kind }) => {
      if (kind === 'entry-point') return undefined;
      const key = path.startsWith('.') ? relative('.', resolve(resolveDir, path)).replaceAll('\\', '/') : path;
      return key in modules ? { path: key, namespace: 'replaced' } : undefined;
    });
    plugin.onLoad({ filter: /./, namespace: 'replaced' }, ({ path }) => ({ contents: modules[path] }));
  },
});

/**
 * comlink holds each proxy's endpoint until that proxy is collected, in order to release a port. Ours have no port, and lead to
 * the target of a `remote()`, which mostly leads back to the proxy; so none would ever be collected.
 */
const withoutFinalizers = {
  name: 'without finalizers',
  setup(plugin) {
    plugin.onLoad({ filter: /node_modules[\\/]comlink[\\/]/ }, ({ path }) => ({
      contents: readFileSync(path, 'utf8').replace('"FinalizationRegistry" in globalThis', 'false'),
    }));
  },
};

const bundledPackages = new Set();

async function bundle(entry, modules, options) {
  const { outputFiles, metafile } = await build({
    entryPoints: [entry],
    bundle: true,
    write: false,
    metafile: true,
    format: 'cjs',
    platform: 'node',
    target: 'node20.19',
    legalComments: 'none',
    external: Object.keys(manifest.peerDependencies),
    plugins: [replacing(modules), withoutFinalizers],
    ...options,
  });
  const inputs = Object.keys(metafile.inputs);
  for (const input of inputs) bundledPackages.add(/^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0]);
  // A `require` of a built-in would fail in an application that is bundled as an ES module.
  return { inputs, code: outputFiles[0].text.replace(/\brequire\(("node:[\w/]+")\)/g, 'process.getBuiltinModule($1)') };
}

async function buildCore() {
  const worker = await bundle(
    'src/entries/worker.ts',
    {
      'hardstop:worker-source': 'export const workerSource = OWN_SOURCE;',
      // Few workers ever parse, so the parsers wait in a comment on the last line, where V8 spends nothing on them.
      'src/syntax/libraries.cts': `let loaded;
        const load = (name) => (loaded ??= require("node:vm").runInThisContext(JSON.parse(OWN_SOURCE.slice(OWN_SOURCE.lastIndexOf("\\n") + 3))))[name]();
        module.exports = { acorn: () => load("acorn"), walk: () => load("walk"), scopes: () => load("scopes") };`,
    },
    { minify: true, mainFields: ['module', 'main'] },
  );
  const parsers = await bundle('src/syntax/libraries.cts', {}, { minify: true });
  const parked = JSON.stringify(`(function(){const module={};${parsers.code};return module.exports})()`);
  const key = `hardstop.${createHash('sha256').update(worker.code).digest('hex').slice(0, 12)}`;
  const source = `(function(OWN_SOURCE){"use strict";const CORE_KEY="${key}",module={};${worker.code};return module.exports.boot})\n//${parked}`;
  if (Buffer.byteLength(source) !== source.length)
    throw new Error("the worker's script must be ASCII: it is sent as Latin-1");
  // As JSON it would cost the debugger's listing 3 ms less, but Rollup needs a plugin to bundle that.
  write('worker-source.cjs', `exports.workerSource = ${JSON.stringify(source)};\n`);

  const library = await bundle('src/entries/core.ts', {
    'hardstop:worker-source': 'export { workerSource } from "./worker-source.cjs";',
  });
  // Every byte is read at import, and again when the debugger lists the scripts. Names stay, for stack traces.
  const compact = await transform(library.code, { minifyWhitespace: true, lineLimit: 120, target: 'node20.19' });
  write('library.cjs', compact.code);
  write(
    'core.cjs',
    `// A worker already holds a copy.\nmodule.exports = globalThis[Symbol.for('${key}')] ?? require('./library.cjs').core;\n`,
  );
}

/** Gives the path of the entry point's source under src/, without its extension. */
async function buildEntry(name) {
  const fromCore = (part) => `module.exports = require('./core.cjs').${part};`;
  if (name === 'index') {
    write(
      'index.cjs',
      `Object.defineProperty(exports, '__esModule', { value: true });\nObject.assign(exports, require('./core.cjs').api);\n`,
    );
    return 'index';
  }
  const path = [`integrations/${name}`, `integrations/${name}/index`].find((each) => existsSync(`src/${each}.ts`));
  if (!path) return undefined;
  const { code, inputs } = await bundle(`src/${path}.ts`, {
    'src/index.ts': fromCore('api'),
    'src/deadline/testing.ts': fromCore('testing'),
    'src/runner/pool/borrowed.ts': fromCore('borrowed'),
    'hardstop:version': `export const version = ${JSON.stringify(manifest.version)};`,
  });
  const stateful = inputs.find((input) =>
    /^src\/(?!integrations\/|base\/(checks|events|alarms|runtime|stacks|terminate|time)\.ts)/.test(input),
  );
  if (stateful) throw new Error(`hardstop/${name} would hold a second copy of ${stateful}; import from src/index.ts`);
  write(`${name}.cjs`, code);
  return path;
}

/** An entry point that has only a default export is that value itself to `require`, as a tool expects of a plugin. */
function buildDefaultOnlyWrappers(name, path) {
  appendFileSync(join(out, `${name}.cjs`), 'module.exports = module.exports.default;\n');
  write(`${name}.mjs`, `export { default } from './${name}.cjs';\n`);
  const types = `import entry = require('./types/${path}.js');\ndeclare const main: typeof entry.default;\n`;
  write(`${name}.d.cts`, `${types}export = main;\n`);
  write(`${name}.d.mts`, `${types}export default main;\n`);
}

function buildWrappers(name, path) {
  const exported = require(resolve(out, `${name}.cjs`));
  const named = Object.keys(exported).filter((each) => each !== 'default');
  if (named.length === 0) return buildDefaultOnlyWrappers(name, path);
  const main = 'default' in exported && named.find((each) => exported[each] === exported.default);
  // A namespace import, because bundlers and Node disagree on what the default import of this file is.
  const imports = `import * as loaded from './${name}.cjs';\nconst library = loaded.default?.__esModule ? loaded.default : loaded;\n`;
  write(
    `${name}.mjs`,
    `${imports}export const { ${named.join(', ')} } = library;\n${main ? `export default ${main};\n` : ''}`,
  );
  const types = `/// <reference lib="esnext.disposable" />\nexport * from './types/${path}.js';\n`;
  const defaultType = main ? `export { ${main} as default } from './types/${path}.js';\n` : '';
  for (const extension of ['d.cts', 'd.mts']) write(`${name}.${extension}`, types + defaultType);
}

/** Keeps only the declarations that the entry points reach. */
function buildTypes(paths) {
  const all = join(out, 'all-types');
  const flags = ['--noEmit', 'false', '--noCheck', '--declaration', '--emitDeclarationOnly', '--outDir', all];
  execFileSync(process.execPath, [require.resolve('typescript/bin/tsc'), ...flags], { stdio: 'inherit' });
  const reached = new Set(paths);
  for (const path of reached) {
    const text = readFileSync(join(all, `${path}.d.ts`), 'utf8').replace(
      /(?<=['"])(\.\.?\/[^'"]+)\.ts(?=['"])/g,
      (_, target) => {
        reached.add(join(dirname(path), target));
        return `${target}.js`;
      },
    );
    mkdirSync(dirname(join(out, 'types', path)), { recursive: true });
    write(join('types', `${path}.d.ts`), text);
  }
  write('types/package.json', '{ "type": "commonjs" }\n');
  rmSync(all, { recursive: true });
}

function buildNotices() {
  const notices = [...bundledPackages]
    .filter(Boolean)
    .sort()
    .map((folder) => {
      const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
      const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
      // One of them keeps its licence at the top of its source.
      const text = file
        ? readFileSync(join(folder, file), 'utf8')
        : readFileSync(require.resolve(resolve(folder)), 'utf8').split('*/')[0];
      return `${name} ${version} (${license})\n\n${text.trim()}\n`;
    });
  write(
    'THIRD-PARTY-LICENSES.txt',
    `This folder holds code from these packages.\n\n${notices.join(`\n${'-'.repeat(80)}\n\n`)}`,
  );
}

await buildCore();
const paths = [];
for (const subpath of Object.keys(manifest.exports).filter((each) => each !== './package.json')) {
  const name = subpath === '.' ? 'index' : subpath.slice(2);
  const path = await buildEntry(name);
  if (!path) continue;
  buildWrappers(name, path);
  paths.push(path);
}
buildTypes(paths);
buildNotices();
if (existsSync('dist')) renameSync('dist', `${out}-old`);
renameSync(out, 'dist');
rmSync(`${out}-old`, { recursive: true, force: true });
