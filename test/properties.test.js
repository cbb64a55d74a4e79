import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { checkpoint, Deadline, shield, timeout, timeoutSync, withDeadline } from 'hardstop';
import { withVirtualClock } from 'hardstop/testing';
import { expect, test } from 'vitest';
import { LONG } from './support/blocks.js';

const seed = 20261220;

class Node {}

const leaf = fc.oneof(
  fc.anything({
    maxDepth: 1,
    withBigInt: true,
    withBoxedValues: true,
    withSparseArray: true,
    withTypedArray: true,
    withNullPrototype: true,
    withUnicodeString: true,
  }),
  fc.integer({ min: -20, max: 2 }),
  fc.date({ noInvalidDate: true }),
  fc.string({ minLength: 500, maxLength: 520 }),
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
);

/** Containers whose entries are leaves or links to any container, so that there are cycles and shared objects. */
const graph = fc
  .array(
    fc.record({
      kind: fc.nat(4),
      entries: fc.array(fc.tuple(fc.string(), fc.oneof(fc.record({ link: fc.nat() }), fc.record({ leaf }))), {
        maxLength: 4,
      }),
    }),
    { minLength: 1, maxLength: 6 },
  )
  .map((plans) => {
    const nodes = plans.map(({ kind }) => [{}, [], new Map(), new Set(), new Node()][kind]);
    plans.forEach(({ entries }, index) => {
      const node = nodes[index];
      for (const [key, entry] of entries) {
        const value = 'link' in entry ? nodes[entry.link % nodes.length] : entry.leaf;
        if (node instanceof Map) node.set(key, value);
        else if (node instanceof Set) node.add(value);
        else if (Array.isArray(node)) node.push(value);
        else
          Object.defineProperty(node, key, {
            value,
            enumerable: true,
            writable: key.length % 3 > 0,
            configurable: true,
          });
      }
    });
    return nodes;
  });

/** Each container's entries in order, with a link as the index of its target. */
const flatten = (nodes) =>
  nodes.map((node) => {
    const entries =
      node instanceof Map || node instanceof Set
        ? [...node.entries()].flat()
        : Object.entries(Object.getOwnPropertyDescriptors(node)).flatMap(([key, { value, writable }]) => [
            key,
            writable,
            value,
          ]);
    return [
      Object.getPrototypeOf(node),
      entries.map((value) => (nodes.includes(value) ? { link: nodes.indexOf(value) } : [value])),
    ];
  });

test.each(['thread', 'process'])('generated graphs come back from a %s as they went', (strategy) =>
  fc.assert(
    fc.asyncProperty(graph, async (nodes) =>
      isDeepStrictEqual(flatten(await timeout(LONG, () => nodes, { strategy })), flatten(nodes)),
    ),
    { seed, numRuns: 300 },
  ),
);

// Two of the names shadow globals.
const name = fc.constantFrom('a', 'b', 'c', 'escape', 'Map');
const expression = fc.oneof(
  name,
  fc.tuple(name, name).map(([x, y]) => `${x} + ${y}`),
  fc.constantFrom('0', '1'),
);
const body = fc.oneof(
  expression,
  name.map((x) => `++${x}`),
  fc.tuple(name, expression).map(([x, value]) => `${x} = ${value}`),
  fc.tuple(name, expression).map(([x, value]) => `({ ${x} } = { ${x}: ${value} }, { ${x} })`),
  fc.tuple(name, expression).map(([x, value]) => `((${x}) => ${value})(7)`),
);
const closure = fc.tuple(fc.nat(5), body).map(([form, code]) => {
  const forms = [
    `() => (${code})`,
    `function () { return ${code}; }`,
    `({ m() { return ${code}; } }).m`,
    `((o) => () => o.v)(new (class { get v() { return ${code}; } })())`,
    `((g) => () => g().next().value)(function* () { yield ${code}; })`,
    `(function (n) { return ${code}; }).bind(null, 1)`,
  ];
  return `made.push(${forms[form]});`;
});
const { scope } = fc.letrec((tie) => ({
  scope: fc
    .tuple(
      fc.nat(3),
      name,
      fc.nat(1),
      fc.array(fc.oneof({ maxDepth: 3 }, closure, tie('scope')), { minLength: 1, maxLength: 3 }),
    )
    .map(([form, x, value, parts]) => {
      const inner = parts.join('\n');
      return [
        `{ let ${x} = ${value}; ${inner} }`,
        `for (let ${x} of [${value}, ${value}]) { ${inner} }`,
        `[${value}, ${value}].forEach(function (${x}) { ${inner} });`,
        `try { throw ${value}; } catch (${x}) { ${inner} }`,
      ][form];
    }),
}));

test('generated programs of nested scopes give what they give directly', () => {
  fc.assert(
    fc.property(scope, fc.array(fc.nat(), { minLength: 4, maxLength: 16 }), (code, order) => {
      const source = `let a = 0, b = 0, c = 1, escape = 0, Map = 1; const made = []; ${code}
        return () => order.map((index) => (0, made[index % made.length])());`;
      const block = new Function('order', source)(order);
      expect(timeoutSync(LONG, block)).toEqual(block());
    }),
    { seed, numRuns: 200 },
  );
});

test('however deadlines nest, a child never outlives its parent, outside shield', () => {
  const step = fc.record({
    shielded: fc.boolean(),
    limit: fc.option(fc.nat(20)),
    wait: fc.nat(6),
    reset: fc.option(fc.option(fc.nat(40)), { nil: undefined }),
  });
  const descend = (clock, [first, ...rest], time, parentEnd) => {
    if (!first) return;
    const { shielded, limit, wait, reset } = first;
    (shielded ? shield : withDeadline)(limit, (deadline) => {
      const { signal } = deadline;
      const bound = shielded ? Infinity : parentEnd;
      let end = Math.min(bound, time + (limit ?? Infinity));
      clock.advance(wait);
      expect(signal.aborted).toBe(end <= time + wait);
      if (reset !== undefined) {
        deadline.reset(reset);
        end = Math.min(bound, time + wait + (reset ?? Infinity));
      }
      expect(Deadline.current.remaining).toBe(Math.max(0, end - time - wait));
      if (end <= time + wait) expect(checkpoint).toThrow('expired');
      else checkpoint();
      descend(clock, rest, time + wait, end);
    });
  };
  fc.assert(
    fc.property(fc.array(step, { minLength: 1, maxLength: 8 }), (steps) =>
      withVirtualClock((clock) => descend(clock, steps, 0, Infinity)),
    ),
    { seed, numRuns: 500 },
  );
});
