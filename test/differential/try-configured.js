import assert from 'node:assert/strict';
import { timeLimited, timeout } from 'hardstop';
import { compare } from './compare.js';

/**
 * Gives the failures of a table of configured cases. With `callsFirst`, a worker has run each block before its setting is
 * made, which also shows that the setting changes the answer.
 */
export async function tryConfigured(cases, { strategy, callsFirst, autoCheck, only = Object.keys(cases) }) {
  const failures = {};
  for (const name of only) {
    try {
      const { configure, block } = await cases[name]();
      const before = callsFirst && (await timeout(60, block, { strategy }));
      await configure?.();
      const limited = await timeLimited(60, block, { strategy })();
      // The second time, the direct call has warmed the package's caches.
      for (let round = 0; round < 2; round++) await compare(block, { strategy });
      if (autoCheck) await compare(block, { strategy, autoCheck });
      assert.deepEqual(limited, await block());
      if (callsFirst) assert.notDeepEqual(before, limited, 'the setting changes nothing');
    } catch (error) {
      failures[name] = String(error?.stack ?? error).slice(0, 1200);
    }
  }
  return failures;
}
