import { builtin, nodeBuiltin } from 'globals/globals.json';

export const isStandardGlobalName = (name: string): boolean =>
  Object.hasOwn(builtin, name) || Object.hasOwn(nodeBuiltin, name);
