// What a function's own source does not say, read from its whole file. An outline is plain data, so another thread can make it.
import type { AnyNode, Node } from 'acorn';
import type { Scope, Variable } from 'eslint-scope';
import { parse, scopesOf } from './parse.ts';

/** When a variable can get a new value. */
export const Changes = {
  /** A parameter or an imported namespace that nothing assigns to. */
  Never: 0,
  /** Only at its declaration, before which it is `undefined` or cannot be read. */
  Once: 1,
  /** While its own function or module runs. */
  ByOwner: 2,
  /** Whenever a function inside its scope is called. */
  ByInner: 3,
  /** By something that its file does not show, such as the module that exports it. */
  ByOthers: 4,
} as const;

export interface ScopeFacts {
  start: number;
  end: number;
  /** Its own function or module may pause halfway, at an `await` or a `yield`. */
  canWait: boolean;
  /** A constant of the scope, whose value is made anew each time that the scope is entered, and so tells which time it was. */
  mark?: string | undefined;
  /** It holds nothing but the name of a function expression. */
  isFunctionName?: true;
  /** Constants and imports that the code assigns to all the same. */
  assignedConstants?: string[];
}

export interface Declaration {
  changes: number;
  scope?: ScopeFacts | undefined;
}

export interface Outline {
  /** Starts and ends, in turn. */
  strict: number[];
  /** Where the named function expressions start. */
  namedExpressions: Set<number>;
  /** For each name that an inner function uses, the scopes that declare it: how it changes and the scope's index, in turn. */
  declarations: Map<string, number[]>;
  scopes: ScopeFacts[];
  /** Names that it assigns to, and does not declare. */
  assignedOutside: Set<string>;
}

const MAKES_NEW_VALUE = /^(Function|ArrowFunction|Class|Object|Array)Expression$/;

const isCaptured = ({ scope, references }: Variable): boolean =>
  references.some(({ from }) => from.variableScope !== scope.variableScope);

/** The statements that run at most once each time that `scope` is entered. */
function topStatements({ block }: Scope): Set<unknown> {
  const { body } = block as { body?: AnyNode | AnyNode[] };
  const statements = Array.isArray(body) ? body : body?.type === 'BlockStatement' ? body.body : [];
  return new Set(statements.map((each) => (each.type === 'ExportNamedDeclaration' ? each.declaration : each)));
}

function changesOf({ scope, defs, references }: Variable, statements: () => Set<unknown>): number {
  const writes = references.filter((reference) => reference.isWrite());
  if (writes.some(({ from, init }) => !init && from.variableScope !== scope.variableScope)) return Changes.ByInner;
  const [definition] = defs;
  // In sloppy code, `arguments` is another name for the parameters.
  if (definition?.type === 'Parameter' && !scope.isStrict && scope.set.get('arguments')?.references.length)
    return Changes.ByOthers;
  if (defs.length > 1 || writes.some(({ init }) => !init)) return Changes.ByOwner;
  switch (definition?.type) {
    case 'ImportBinding':
      return definition.node.type === 'ImportNamespaceSpecifier' ? Changes.Never : Changes.ByOthers;
    case 'Parameter':
      return Changes.Never;
    case 'Variable':
      // Anywhere else, a `var` may be declared again by a loop.
      return definition.parent.kind !== 'var' || statements().has(definition.parent) ? Changes.Once : Changes.ByOwner;
    default:
      return Changes.Once;
  }
}

const isConstant = ({ defs: [definition] }: Variable): boolean =>
  definition?.type === 'ImportBinding' || (definition?.type === 'Variable' && definition.parent.kind === 'const');

function isMadeAnew({ defs: [definition] }: Variable): boolean {
  if (definition?.type !== 'Variable') return /^(Function|Class)Declaration$/.test(definition?.node.type ?? '');
  return definition.node.id.type === 'Identifier' && MAKES_NEW_VALUE.test(definition.node.init?.type ?? '');
}

function canWait({ variableScope: { block, type } }: Scope): boolean {
  return type === 'module' || ('async' in block && Boolean(block.async || block.generator));
}

function addScope(outline: Outline, scope: Scope, seesEval: boolean): void {
  // A function may begin where its file does.
  const { start, end } =
    scope.block.type === 'Program' ? { start: -1, end: 2 ** 30 } : (scope.block as unknown as Node);
  if (scope.isStrict && !scope.upper?.isStrict) outline.strict.push(start, end);
  if (scope.type === 'function-expression-name') outline.namedExpressions.add(start);
  let statements: Set<unknown> | undefined;
  let facts: ScopeFacts | undefined;
  for (const variable of scope.variables) {
    if (!seesEval && !isCaptured(variable)) continue;
    const changes = seesEval ? Changes.ByInner : changesOf(variable, () => (statements ??= topStatements(scope)));
    if (!facts) outline.scopes.push((facts = { start, end, canWait: canWait(scope) }));
    if (scope.type === 'function-expression-name') facts.isFunctionName = true;
    if (changes === Changes.ByInner && isConstant(variable)) (facts.assignedConstants ??= []).push(variable.name);
    if (changes === Changes.Once && isMadeAnew(variable)) facts.mark ??= variable.name;
    const entry = [changes, outline.scopes.length - 1];
    if (!outline.declarations.get(variable.name)?.push(...entry)) outline.declarations.set(variable.name, entry);
  }
}

/** Gives `null` for a file that cannot be parsed. */
export function outlineOf(source: string, isModule: boolean): Outline | null {
  const program = parse(source, isModule);
  if (!program) return null;
  const scopes = scopesOf(program, { isWholeFile: true });
  const outside = scopes[0]!.through;
  const outline: Outline = {
    strict: [],
    namedExpressions: new Set(),
    declarations: new Map(),
    scopes: [],
    assignedOutside: new Set(outside.filter((each) => each.isWrite()).map(({ identifier }) => identifier.name)),
  };
  const seeingEval = new Set<Scope>();
  for (const { identifier, from } of outside) {
    if (identifier.name === 'eval')
      for (let scope: Scope | null = from; scope; scope = scope.upper) seeingEval.add(scope);
  }
  for (const scope of scopes) addScope(outline, scope, seeingEval.has(scope));
  return outline;
}

/** Every name that the file declares anywhere. */
export function namesDeclaredIn(source: string, isModule: boolean): Set<string> | undefined {
  const program = parse(source, isModule);
  return program && new Set(scopesOf(program).flatMap(({ variables }) => variables.map(({ name }) => name)));
}

/** What `name` means for the function that starts at `index`. Gives `undefined` if the file does not declare it there. */
export function findDeclaration(
  { declarations, scopes }: Outline,
  name: string,
  index: number,
): Declaration | undefined {
  const entries = declarations.get(name) ?? [];
  // Inner scopes come later.
  for (let at = entries.length - 2; at >= 0; at -= 2) {
    const scope = scopes[entries[at + 1]!]!;
    if (scope.start < index && index < scope.end) return { changes: entries[at]!, scope };
  }
  return undefined;
}

export function isStrictAt({ strict }: Outline, index: number): boolean {
  return strict.some((start, at) => at % 2 === 0 && start <= index && index < strict[at + 1]!);
}
