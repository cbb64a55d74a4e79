import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const dist = fileURLToPath(new URL('dist', import.meta.url));

/** Each starts dozens of programs, or loads dozens of packages. `--mode slow` runs only these, and `--mode all` every file. */
const SLOW = [
  'package-state',
  'differential',
  'host',
  'toolchains',
  'calling-thread',
  'isolation',
  'integrations/bullmq-installed',
  'integrations/borrowed-pools',
  'integrations/peer-versions',
  'integrations/eslint-installed',
];
const slowFiles = SLOW.map((name) => `test/${name}.test.js`);

// Tests use the built package, loaded by Node as a user's would be.
export default defineConfig(({ mode }) => ({
  resolve: {
    alias: [
      { find: /^hardstop$/, replacement: `${dist}/index.mjs` },
      { find: /^hardstop\/(\w+)$/, replacement: `${dist}/$1.mjs` },
    ],
  },
  test: {
    include: mode === 'slow' ? slowFiles : ['test/**/*.test.js'],
    exclude: [
      '**/node_modules/**',
      'test/fixtures/**',
      'test/frameworks/**',
      ...(mode === 'all' || mode === 'slow' ? [] : slowFiles),
    ],
    server: { deps: { external: [/\/dist\//] } },
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 300_000,
  },
}));
