import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports run one way: each folder of src/ may import only from those listed for it. */
const LAYERS = {
  base: [],
  syntax: [],
  deadline: ['base'],
  pipe: ['base'],
  inspect: ['base', 'syntax'],
  capture: ['base', 'deadline', 'inspect', 'pipe', 'syntax'],
  rebuild: ['base', 'deadline', 'inspect', 'pipe', 'syntax'],
  worker: ['base', 'capture', 'deadline', 'pipe', 'rebuild'],
  runner: ['base', 'capture', 'deadline', 'pipe', 'rebuild', 'syntax'],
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
  { files: ['src/**/*.cts'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  ...Object.entries(LAYERS).map(([layer, allowed]) => ({
    files: [`src/${layer}/**`],
    rules: layerRule(layer, allowed),
  })),
  // These two entry points are part of the core: the test clock, and threads borrowed as workers.
  { files: ['src/integrations/testing.ts'], rules: layerRule('integrations', ['base', 'deadline']) },
  { files: ['src/integrations/piscina/**'], rules: layerRule('integrations', ['base', 'runner']) },
);
