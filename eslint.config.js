import js from '@eslint/js';
import { createNodeResolver, importX } from 'eslint-plugin-import-x';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports run one way: each folder of src/ may import only from those listed for it. */
const LAYERS = {
  base: [],
  syntax: [],
  deadline: ['base'],
  pipe: ['base'],
  inspect: ['base', 'pipe', 'syntax'],
  closures: ['base', 'inspect', 'pipe', 'syntax'],
  packages: ['base', 'closures', 'inspect', 'pipe', 'syntax'],
  survey: ['base', 'closures', 'inspect', 'packages', 'pipe', 'syntax'],
  capture: ['base', 'closures', 'deadline', 'inspect', 'packages', 'pipe', 'survey', 'syntax'],
  rebuild: ['base', 'closures', 'deadline', 'inspect', 'pipe', 'syntax'],
  mirror: ['base', 'capture', 'closures', 'inspect', 'packages', 'pipe', 'rebuild', 'survey', 'syntax'],
  worker: ['base', 'capture', 'deadline', 'inspect', 'mirror', 'pipe', 'rebuild', 'syntax'],
  runner: ['base', 'capture', 'deadline', 'mirror', 'pipe', 'rebuild', 'syntax'],
  integrations: ['base'],
};

function layerRule(layer, allowed) {
  const forbidden = [...Object.keys(LAYERS), 'entries'].filter((other) => other !== layer && !allowed.includes(other));
  const patterns = [
    { regex: `\\.\\./(${forbidden.join('|')})/`, message: `${layer}/ may import only from: ${allowed.join(', ')}.` },
  ];
  if (layer !== 'integrations')
    patterns.push({ regex: '\\.\\./index\\.ts$', message: 'Only integrations import the public names.' });
  return { 'no-restricted-imports': ['error', { patterns }] };
}

export default typescript.config(
  { ignores: ['dist', 'coverage', '.cache'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['**/*.{ts,cts,mts}'], extends: [typescript.configs.recommended] },
  {
    files: ['src/**/*.{ts,cts}'],
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  {
    // Imports of types alone do not count, since they are gone at run time.
    files: ['src/**/*.ts'],
    plugins: { 'import-x': importX },
    settings: {
      'import-x/extensions': ['.ts'],
      'import-x/parsers': { '@typescript-eslint/parser': ['.ts'] },
      'import-x/resolver-next': [createNodeResolver()],
    },
    rules: { 'import-x/no-cycle': ['error', { ignoreExternal: true }] },
  },
  { files: ['src/**/*.cts'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  ...Object.entries(LAYERS).map(([layer, allowed]) => ({
    files: [`src/${layer}/**`],
    rules: layerRule(layer, allowed),
  })),
  // These two entry points are part of the core: the test clock, and threads borrowed as workers.
  { files: ['src/integrations/testing.ts'], rules: layerRule('integrations', ['base', 'deadline']) },
  { files: ['src/integrations/piscina/**'], rules: layerRule('integrations', ['base', 'runner']) },
);
