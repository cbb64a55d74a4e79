import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const dist = fileURLToPath(new URL('dist', import.meta.url));

// Tests use the built package, loaded by Node as a user's would be.
export default defineConfig({
  resolve: {
    alias: [
      { find: /^hardstop$/, replacement: `${dist}/index.mjs` },
      { find: /^hardstop\/(\w+)$/, replacement: `${dist}/$1.mjs` },
    ],
  },
  test: {
    include: ['test/**/*.test.js'],
    exclude: ['**/node_modules/**', 'test/fixtures/**', 'test/frameworks/**'],
    server: { deps: { external: [/\/dist\//] } },
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 300_000,
  },
});
