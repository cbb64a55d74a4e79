import type { Linter, Rule } from 'eslint';
import { version } from 'hardstop:version';
import { limitInSeconds } from './limit-in-seconds.ts';
import { noLostWrite } from './no-lost-write.ts';
import { noSwallowedTimeout } from './no-swallowed-timeout.ts';

interface Plugin {
  meta: { name: string; namespace: string; version: string };
  rules: Record<'limit-in-seconds' | 'no-lost-write' | 'no-swallowed-timeout', Rule.RuleModule>;
  /** `recommended` makes every rule an error. */
  configs: { recommended: Linter.Config };
}

/** ESLint rules for code that uses hardstop. They need no type information. */
const plugin: Plugin = {
  meta: { name: 'hardstop', namespace: 'hardstop', version },
  rules: {
    'limit-in-seconds': limitInSeconds,
    'no-lost-write': noLostWrite,
    'no-swallowed-timeout': noSwallowedTimeout,
  },
  configs: {
    recommended: {
      name: 'hardstop/recommended',
      rules: {
        'hardstop/limit-in-seconds': 'error',
        'hardstop/no-lost-write': 'error',
        'hardstop/no-swallowed-timeout': 'error',
      },
    },
  },
};

// The very same object, since ESLint refuses two plugins of one name, and a user may register it too.
plugin.configs.recommended.plugins = { hardstop: plugin };

export default plugin;
