// Random programs of loops, whose checkpoints must change nothing that they do.
import { runInThisContext } from 'node:vm';
import fc from 'fast-check';
import { timeout, withDeadline } from 'hardstop';
import { expect, test } from 'vitest';
import { LONG } from './support/blocks.js';

const LOOPS = [
  (n, body) => `for(let i${n}=log(0);log(i${n})<3;log(i${n}++))${body}`,
  (n, body) => `for (var i${n} = 0, j = log('j'); (log(j), i${n} < 3); i${n}++) ${body}`,
  (n, body) => `for((i${n}=0);i${n}++<3;)${body}`,
  (n, body) => `for(i${n}=log(0);((i${n}++<3));)${body}`,
  (n, body) => `for(const end=steps+9;log(steps)<end;)${body}`,
  (n, body) => `for(;log(++i${n}%4);)${body}`,
  (n, body) => `while((log(i${n}=++i${n}%4)))${body}`,
  (n, body) => `do ${body}\nwhile(log(++i${n}%3));`,
  (n, body) => `for(const i${n} of [0,1,2])${body}`,
];

const LEAVES = [
  (n) => `log(i${n});`,
  (n) => `log(i${n})\n`,
  (n) => `later.push(()=>i${n});`,
  (n) => `{const made=class{field=i${n}};types.push(made)}`,
  (n) => `if(steps%2)break;else log(i${n});`,
  () => 'if(steps%3)continue\n',
  (n) => `if(steps%2)continue l${n};`,
  () => 'if(steps%3===0)continue l1;',
  () => 'if(steps%5===0)break l1;',
  () => "switch(steps%2){case 0:break;default:log('odd')}",
  () => ';',
];

const JOINS = [
  (one, other) => `{${one}${other}}`,
  (one, other) => `if(steps%2){${one}}else ${other}`,
  (one, other) => `try{${one}throw 0}catch{${other}log('caught')}`,
  (one, other) => `try{${one}}finally{${other}}`,
];

/** Each gives a function from the number of loops around it to its source. */
const { loop } = fc.letrec((tie) => ({
  loop: fc
    .tuple(fc.constantFrom(...LOOPS), tie('statement'))
    .map(
      ([write, body]) =>
        (n) =>
          `l${n + 1}:${write(n + 1, body(n + 1))}`,
    )
    .chain((write) => fc.constantFrom(write, (n) => withoutIdleLabel(write(n), n + 1))),
  join: fc.tuple(fc.constantFrom(...JOINS), tie('statement'), tie('statement')).map(
    ([write, one, other]) =>
      (n) =>
        write(one(n), other(n)),
  ),
  statement: fc.oneof({ maxDepth: 3, depthSize: 'xlarge' }, fc.constantFrom(...LEAVES), tie('loop'), tie('join')),
}));

function withoutIdleLabel(source, n) {
  return source.includes(` l${n};`) ? source : source.slice(`l${n}:`.length);
}

const programOf = (write) => `() => {
  var steps = 0, i1 = 0, i2 = 0, i3 = 0, i4 = 0, i5 = 0;
  const logged = [], later = [], types = [];
  const log = (value) => { if (steps++ > 300) throw logged; logged.push(value); return value };
  try {${write(0)}} catch {}
  return [logged, later.map((read) => read()), types.map((type) => new type().field)];
}`;

test('random loops do as they do in a direct call, also when every step goes to a checkpoint', async () => {
  const property = fc.asyncProperty(loop.map(programOf), async (source) => {
    const program = runInThisContext(source);
    // A deadline of the block's own sends every step to a checkpoint.
    const block = () => [program(), withDeadline(LONG, program), String(program)];
    expect(await timeout(LONG, block, { autoCheck: true })).toEqual([program(), program(), source]);
  });
  await fc.assert(property, { seed: 13, numRuns: 600 });
});
