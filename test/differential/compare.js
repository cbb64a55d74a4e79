import assert from 'node:assert/strict';
import { timeout, timeoutSync } from 'hardstop';

async function outcomeOf(run) {
  try {
    return { value: await run() };
  } catch (error) {
    // The stacks differ, and some errors compare them.
    if (!(error instanceof Error)) return { error };
    const { name, message, cause, errors } = error;
    return {
      error: { type: Object.getPrototypeOf(error), name, message, cause, errors, fields: { ...error, stack: 0 } },
      thrown: error,
    };
  }
}

/** Throws unless a block gives the same through `timeout` and `timeoutSync` as it does directly. */
export async function compare(block, { strategy, autoCheck } = {}) {
  const copies = [await outcomeOf(() => timeout(60, block, { strategy, autoCheck }))];
  if (!strategy) copies.push(await outcomeOf(() => timeoutSync(60, block, { autoCheck })));
  // Last, since a direct call may change what the block captures.
  const direct = await outcomeOf(block);
  assert.ok('value' in direct || block.throws, `the block itself is broken: ${direct.thrown?.stack}`);
  for (const copy of copies) {
    if ('value' in direct && 'error' in copy) throw copy.thrown ?? copy.error;
    assert.deepEqual({ ...copy, thrown: 0 }, { ...direct, thrown: 0 });
  }
}

/** Marks a block that is meant to throw. */
export const throwing = (block) => Object.assign(block, { throws: true });

/** Gives the failures of a whole table of blocks. */
export async function compareAll(blocks, options) {
  const failures = {};
  for (const [name, block] of Object.entries(blocks)) {
    await compare(block, options).catch((error) => (failures[name] = String(error?.stack ?? error).slice(0, 1200)));
  }
  return failures;
}
