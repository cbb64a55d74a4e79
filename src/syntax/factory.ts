import type { Syntax } from './analyse.ts';
import { addChecks } from './checks.ts';
import { applyEdits, replace, RUNTIME, type Edit } from './edits.ts';

export interface FactoryPlan {
  /** The free names that become variables, in the order in which their values will come. */
  variables: readonly string[];
  /** Those of them that are shared with other functions, and so live in a `{ v }` cell. */
  cells?: ReadonlySet<string> | undefined;
  /** Those that can be given new values. The runtime's `variables` has a cell for each. */
  changing?: ReadonlySet<string> | undefined;
  /** An arrow is its own `this` if a base class has returned it to the constructor that made it. */
  isOwnReceiver?: boolean | undefined;
  strict: boolean;
  /** Whether each of its loops and functions begins with a checkpoint. */
  autoCheck?: boolean | undefined;
}

export interface Factory {
  /** A generator that takes the runtime, yields an object whose `make()` gives the function, and then takes the values. */
  code: string;
  /** How far the function's source stands from the start of `code`. They share their first line. */
  lead: number;
}

/** Reads and writes one variable. */
export interface Cell {
  v: unknown;
}

export const cellExpression = (name: string): string => `({get v(){return ${name}},set v(${name}$){${name}=${name}$}})`;

/** Code that makes a copy of a function, with each variable that it captured as a real variable around it. */
export function writeFactory(
  syntax: Syntax,
  { variables, cells, changing, isOwnReceiver, strict, autoCheck }: FactoryPlan,
): Factory {
  let runtime = '$hs';
  while (syntax.source.includes(runtime)) runtime += '$';
  // An arrow may capture `arguments`, which nothing may declare.
  const declared = (name: string): string => (name === 'arguments' ? `${runtime}_arguments` : name);

  const edits: Edit[] = [...syntax.edits];
  if (syntax.ownName && variables.includes(syntax.ownName.name)) edits.push(replace(syntax.text, syntax.ownName, ''));
  for (const { name, mentions } of syntax.free) {
    const inCell = cells?.has(name);
    if (!inCell && (declared(name) === name || !variables.includes(name))) continue;
    const read = inCell ? `${declared(name)}.v` : declared(name);
    const texts = { plain: read, shorthand: `${name}:${read}`, callee: `${RUNTIME}.unbound(${read})` };
    for (const { start, end, role } of mentions) edits.push({ start, end, text: texts[role] });
  }

  // The generator pauses between making the function and declaring its variables. So they can be given values that do not
  // exist yet, and still be constants, which V8 optimises far better.
  const declarations = variables.map(
    (name, index) => `${changing?.has(name) ? 'let' : 'const'} ${declared(name)}=${runtime}_[${index}];`,
  );
  const openings = [...(changing ?? [])].map((name) => `["${name}"]:${cellExpression(declared(name))}`);
  if (changing) declarations.push(`${runtime}.variables={${openings.join()}};`);
  const [before, after] = isOwnReceiver
    ? [' new class extends function(f){return f}{constructor(){super(', ')}}']
    : ['', ''];
  const head = `(function*(${runtime}){${strict ? '"use strict";' : ''}const ${runtime}_=yield{make(){return${before}`;
  const expression = applyEdits(syntax.text, edits, runtime);
  const code = `${head}${autoCheck ? addChecks(expression) : expression}${after}}};${declarations.join('')}})`;
  return { code, lead: head.length + syntax.start };
}
