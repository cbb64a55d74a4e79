import { describe, expect, test } from 'vitest';
import { compare } from './differential/compare.js';
import { blocks as language } from './differential/language.js';
import { blocks as morePackages } from './differential/more-packages.js';
import { blocks as packages } from './differential/packages.js';
import { blocks as rarities } from './differential/rarities.js';
import { resultOf } from './support/scripts.js';

const tables = { language, rarities, packages, 'more-packages': morePackages };

describe.each(Object.keys(tables))('%s', (table) => {
  test.each(Object.entries(tables[table]))('%s, as Vitest compiles it', (_name, block) => compare(block));

  test.each([{}, { strategy: 'process' }, { autoCheck: true }])(
    'all of them in plain Node, with %j',
    async (options) => {
      const failures = await resultOf(`
      import { compareAll } from '../../test/differential/compare.js';
      import { blocks } from '../../test/differential/${table}.js';
      console.log(JSON.stringify(await compareAll(blocks, ${JSON.stringify(options)})));
    `);
      expect(failures).toEqual({});
    },
  );
});

test('a zod schema works in a worker in which zod has built nothing yet', async () => {
  const program = `
    import { createPool, timeout } from 'hardstop';
    import { z } from 'zod';
    const schema = z.object({ tags: z.array(z.string()) });
    const results = [];
    for (let worker = 0; worker < 2; worker++) results.push(await timeout(60, () => schema.safeParse({ tags: [1] }).error.issues[0].message, { strategy: createPool() }));
    console.log(JSON.stringify(results));`;
  expect(await resultOf(program)).toEqual(Array(2).fill('Invalid input: expected string, received number'));
});

test('the comparison notices a different answer', async () => {
  await expect(compare(() => Math.random())).rejects.toThrow(/deep-equal/);
});
