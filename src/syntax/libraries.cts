// Loaded on first use: most workers never parse anything, and start sooner and smaller without these.
export = {
  acorn: (): typeof import('acorn') => require('acorn'),
  walk: (): typeof import('acorn-walk') => require('acorn-walk'),
  scopes: (): typeof import('eslint-scope') => require('eslint-scope'),
};
