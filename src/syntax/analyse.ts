import { runInNewContext } from 'node:vm';
import type { AnyNode, Identifier, MethodDefinition, Program } from 'acorn';
import type { Reference } from 'eslint-scope';
import QuickLRU from 'quick-lru';
import { removeChecks } from './checks.ts';
import { foreignPrivateNames, stripClass, type ClassSyntax } from './classes.ts';
import { replace, RUNTIME, type Edit } from './edits.ts';
import { isFunctionNode, parse, scopesOf, walk } from './parse.ts';
import { randomPoolsIn } from './skim.ts';
import { isCallee, isWritten, newUse, NOTHING, recordUse, WHOLE, type Parents, type Use } from './use.ts';

export interface Mention {
  start: number;
  end: number;
  role: 'plain' | 'callee' | 'shorthand';
}

/** A name that a function uses and does not declare. */
export interface FreeName {
  name: string;
  use: Use;
  assigned: boolean;
  mentions: Mention[];
}

/** What can be known of a function from its source alone. Positions are in `text`. */
export interface Syntax {
  kind: 'function' | 'arrow' | 'method' | 'class';
  source: string;
  /** The source, wrapped so that it is an expression. */
  text: string;
  /** Where `source` starts in `text`. */
  start: number;
  /** The place in `source` that V8 gives as the function's location. */
  anchor: number;
  edits: Edit[];
  free: FreeName[];
  /** Set if a function uses its own name, which may mean itself or a variable around it. */
  ownName: Identifier | undefined;
  /** For an arrow, the `this` around it. */
  thisUse: Use | undefined;
  /** Of a class, those of its constructor. */
  hasSimpleParameters: boolean;
  /** Whether it declares a class, whose static parts V8 may run before it reaches the function's first breakpoint. */
  declaresClass: boolean;
  /** The names that it declares itself, outside its inner functions. */
  locals: Set<string>;
  /** Set if it does nothing but give a variable, or the member of one that another variable names: `[name, key?]`. */
  gives: string[] | undefined;
  usesSuper: boolean;
  usesImport: boolean;
  usesEval: boolean;
  /** Whether strict mode could change what it does. */
  mindsStrictMode: boolean;
  foreignPrivateNames: string[];
  /** Objects that it evidently changes: a name or `this`, then keys. */
  mutations: string[][];
  /** The variables that it keeps random bytes in, to hand them out bit by bit. */
  randomPools: string[];
  class: ClassSyntax | undefined;
}

const WRAPPERS = [
  ['(', '\n)'],
  ['({', '\n})'],
  ['(class{', '\n})'],
] as const;

const SURELY_METHOD = /^(?:(?:async|get|set) |\* ?)*(?!function\b|async\b)[\w$]+ ?\(/;

const EXTENDS_PROTOTYPE = /\b(?:defineProperty|defineProperties|assign)\(\s*[\w$.]*(?:\.prototype|getPrototypeOf)\b/;

const cache = new QuickLRU<string, Syntax | undefined>({ maxSize: 2000 });

/** A polyfill may have replaced it, with one that has its own functions pass for native ones. Unlike V8's, that has a `prototype`. */
const toString = Object.hasOwn(Function.prototype.toString, 'prototype')
  ? (runInNewContext('Function.prototype.toString') as () => string)
  : Function.prototype.toString;

let mayHaveChecks = false;

/** From now on, this thread may have functions that `autoCheck` has added to. */
export function expectChecks(): void {
  mayHaveChecks = true;
}

export const sourceOf = (fn: object): string => (mayHaveChecks ? removeChecks(toString.call(fn)) : toString.call(fn));

export const isNativeSource = (source: string): boolean =>
  source.endsWith('[native code] }') && /^function [^{]*\{ \[native code\] \}$/.test(source);

/** Gives `undefined` for source that is no function by itself, such as an arrow that calls `super()`. */
export function analyse(source: string): Syntax | undefined {
  let syntax = cache.get(source);
  if (!syntax) cache.set(source, (syntax = parseFunction(source)));
  return syntax;
}

/** What a method reaches of the object that it is called on. */
export function receiverUse(method: unknown): Use {
  if (typeof method !== 'function') return NOTHING;
  const source = sourceOf(method);
  const syntax = isNativeSource(source) ? undefined : analyse(source);
  if (!syntax || syntax.usesEval) return WHOLE;
  return syntax.kind === 'arrow' ? NOTHING : (syntax.thisUse ?? NOTHING);
}

function parseFunction(source: string): Syntax | undefined {
  // A failed attempt throws, which costs time, and a pause under a debugger that stops at caught errors.
  for (const [before, after] of WRAPPERS.slice(SURELY_METHOD.test(source) ? 1 : 0)) {
    const text = before + source + after;
    const program = parse(text);
    const statement = program?.body[0];
    if (statement?.type !== 'ExpressionStatement') continue;
    const { expression } = statement;
    if (before === '(') return describe(program!, expression, source, text, 1, []);

    const [method] =
      expression.type === 'ObjectExpression'
        ? expression.properties
        : expression.type === 'ClassExpression'
          ? expression.body.body
          : [];
    if (method?.type !== 'Property' && method?.type !== 'MethodDefinition') continue;
    // A copy is always an object's method, whose key needs nothing from outside.
    const edits = [replace(text, { start: 0, end: before.length }, '({'.padStart(before.length))];
    if (method.computed || method.key.type === 'PrivateIdentifier')
      edits.push(replace(text, method.key, method.computed ? '0' : 'm'));
    method.computed = false;
    return { ...describe(program!, method.value, source, text, before.length, edits), kind: 'method' };
  }
  return undefined;
}

/** The node that has the parameters: a function itself, or a class's constructor. */
function callableOf(root: AnyNode): AnyNode | undefined {
  if (root.type !== 'ClassExpression') return root;
  return root.body.body.find((member): member is MethodDefinition => 'kind' in member && member.kind === 'constructor')
    ?.value;
}

function anchorOf(root: AnyNode, text: string): number {
  const node = callableOf(root) ?? root;
  return node.type === 'FunctionExpression' ? text.indexOf('(', node.id?.end ?? node.start) : node.start;
}

function hasSimpleParameters(node: AnyNode | undefined): boolean {
  const params = node && isFunctionNode(node) ? node.params : [];
  return params.every((param) => (param.type === 'RestElement' ? param.argument : param).type === 'Identifier');
}

function givenBy(root: AnyNode): string[] | undefined {
  if (!isFunctionNode(root) || root.async || root.generator) return undefined;
  const [first] = root.body.type === 'BlockStatement' ? root.body.body : [];
  const result = first?.type === 'ReturnStatement' ? first.argument : root.body;
  const parts = result?.type === 'MemberExpression' && result.computed ? [result.object, result.property] : [result];
  const names = parts.flatMap((part) => (part?.type === 'Identifier' ? part.name : []));
  return names.length === parts.length ? names : undefined;
}

/** Whether the `this` or `super` at the end of `ancestors` is that of the first of them. */
function belongsToRoot(ancestors: AnyNode[]): boolean {
  return !ancestors.slice(1, -1).some((node, index) => {
    if (node.type === 'PropertyDefinition') return node.value === ancestors[index + 2];
    return node.type === 'StaticBlock' || (isFunctionNode(node) && node.type !== 'ArrowFunctionExpression');
  });
}

function describe(program: Program, root: AnyNode, source: string, text: string, start: number, edits: Edit[]): Syntax {
  const classSyntax = root.type === 'ClassExpression' ? stripClass(root, text, edits) : undefined;
  const syntax: Syntax = {
    kind: classSyntax ? 'class' : root.type === 'ArrowFunctionExpression' ? 'arrow' : 'function',
    source,
    text,
    start,
    anchor: anchorOf(root, text) - start,
    edits,
    free: [],
    ownName: undefined,
    thisUse: undefined,
    hasSimpleParameters: hasSimpleParameters(callableOf(root)),
    declaresClass: false,
    locals: new Set(),
    gives: givenBy(root),
    usesSuper: false,
    usesImport: false,
    usesEval: false,
    mindsStrictMode: false,
    foreignPrivateNames: source.includes('#') ? foreignPrivateNames(root, classSyntax?.privateNames) : [],
    mutations: [],
    randomPools: randomPoolsIn(source),
    class: classSyntax,
  };

  const parents: Parents = new Map();
  const shorthands = new Set<number>();
  const members: AnyNode[] = [];
  const receivers: AnyNode[] = [];
  walk(root, (node, ancestors) => {
    parents.set(node, ancestors.at(-2)!);
    if (node.type === 'MemberExpression') members.push(node);
    if (node.type === 'ClassBody') syntax.declaresClass = true;
    if (node.type === 'ObjectExpression' || node.type === 'ObjectPattern') {
      for (const property of node.properties)
        if (property.type === 'Property' && property.shorthand) shorthands.add(property.start);
    }
    if (node.type === 'ThisExpression' && belongsToRoot(ancestors)) receivers.push(node);
    if (node.type === 'Super' && belongsToRoot(ancestors)) syntax.usesSuper = true;
    if (node.type === 'ImportExpression' || (node.type === 'MetaProperty' && node.meta.name === 'import')) {
      syntax.usesImport = true;
      edits.push({ start: node.start, end: node.start + 'import'.length, text: `${RUNTIME}.in` });
    }
    syntax.mindsStrictMode ||=
      node.type === 'ThisExpression' ||
      (node.type === 'Identifier' && node.name === 'arguments') ||
      (node.type === 'FunctionDeclaration' && !isFunctionNode(ancestors.at(-3)!));
  });
  syntax.mindsStrictMode ||= members.some((node) => isWritten(node, parents));

  const note = (name: string, use: Use, node: AnyNode): void => {
    const path = recordUse(use, node, parents);
    if (path) syntax.mutations.push([name, ...path]);
  };
  for (const node of receivers) note('this', (syntax.thisUse ??= newUse()), node);
  if (syntax.usesSuper) (syntax.thisUse ??= newUse()).whole = true;

  const free = new Map<string, FreeName>();
  for (const reference of freeReferences(program, root, syntax)) {
    const node = reference.identifier as Identifier;
    const callee = isCallee(node, parents.get(node)!);
    if (callee && node.name === 'eval') syntax.usesEval = true;
    let entry = free.get(node.name);
    if (!entry) free.set(node.name, (entry = { name: node.name, use: newUse(), assigned: false, mentions: [] }));
    entry.assigned ||= reference.isWrite();
    // A target with a default value is listed twice.
    if (entry.mentions.at(-1)?.start === node.start) continue;
    const role = shorthands.has(node.start) ? 'shorthand' : callee ? 'callee' : 'plain';
    entry.mentions.push({ start: node.start, end: node.end, role });
    note(node.name, entry.use, node);
  }
  syntax.free = [...free.values()];
  // There is no telling what a member that it gives to a prototype does with an instance.
  if (syntax.mutations.some((path) => path.includes('prototype')) || EXTENDS_PROTOTYPE.test(source))
    for (const { use } of [...syntax.free, { use: syntax.thisUse }]) if (use) use.whole = true;
  syntax.mindsStrictMode ||= syntax.free.some((entry) => entry.assigned);
  return syntax;
}

function freeReferences(program: Program, root: AnyNode, syntax: Syntax): Reference[] {
  const scopes = scopesOf(program);
  for (const { variableScope, variables } of scopes) {
    if (variableScope.block === (root as unknown)) for (const { name } of variables) syntax.locals.add(name);
  }
  const nameScope = scopes.find((scope) => scope.type === 'function-expression-name' && scope.block === root);
  const toItself = nameScope?.variables[0]!.references ?? [];
  if (toItself.length > 0) syntax.ownName = nameScope!.variables[0]!.identifiers[0] as Identifier;
  return [...scopes[0]!.through, ...toItself];
}
