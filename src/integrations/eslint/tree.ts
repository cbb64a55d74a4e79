// Moves about the syntax tree, past the nodes that have no effect on a value, such as TypeScript's `as`.
import type { Rule, SourceCode } from 'eslint';
import type {
  CallExpression,
  Function as FunctionNode,
  MemberExpression,
  Node,
  Property,
  PropertyDefinition,
} from 'estree';

const WRAPPERS = new Set([
  'ChainExpression',
  'TSAsExpression',
  'TSNonNullExpression',
  'TSSatisfiesExpression',
  'TSTypeAssertion',
]);

export const parentOf = (node: Node): Node | undefined => (node as Rule.Node).parent ?? undefined;

export function unwrapped(node: Node): Node {
  return WRAPPERS.has(node.type) ? unwrapped((node as { expression: Node }).expression) : node;
}

/** The node with the wrappers around it: what its real parent holds. */
export function wrapped(node: Node): Node {
  const parent = parentOf(node);
  return parent && WRAPPERS.has(parent.type) ? wrapped(parent) : node;
}

export const userOf = (node: Node): Node | undefined => parentOf(wrapped(node));

export function isFunction(node: Node | undefined): node is FunctionNode {
  return ['ArrowFunctionExpression', 'FunctionExpression', 'FunctionDeclaration'].includes(node?.type ?? '');
}

export function contains(outer: Node, inner: Node): boolean {
  return outer.range![0] <= inner.range![0] && inner.range![1] <= outer.range![1];
}

/** The nearest first. */
export function ancestorsOf(node: Node): Node[] {
  const ancestors: Node[] = [];
  for (let parent = parentOf(node); parent; parent = parentOf(parent)) ancestors.push(parent);
  return ancestors;
}

export const functionAround = (node: Node): FunctionNode | undefined => ancestorsOf(node).find(isFunction);

/** The function, class field or program that gives this `this` its value. */
export function ownerOfThis(node: Node): Node {
  const owners = ['FunctionExpression', 'FunctionDeclaration', 'PropertyDefinition', 'StaticBlock', 'Program'];
  return ancestorsOf(node).find(({ type }) => owners.includes(type))!;
}

/** The node and all that is in it, nested functions included. */
export function* nodesIn(source: SourceCode, node: Node): Generator<Node> {
  yield node;
  for (const key of source.visitorKeys[node.type] ?? []) {
    for (const child of [Reflect.get(node, key) as Node | null | (Node | null)[]].flat()) {
      if (child) yield* nodesIn(source, child);
    }
  }
}

/** The expressions that a function returns or yields. */
export function resultsOf(source: SourceCode, fn: FunctionNode): Node[] {
  if (fn.body.type !== 'BlockStatement') return [fn.body];
  return [...nodesIn(source, fn.body)].flatMap((node) => {
    const isResult = node.type === 'ReturnStatement' || node.type === 'YieldExpression';
    return isResult && node.argument && functionAround(node) === fn ? [node.argument] : [];
  });
}

/** The property's name, unless it is known only at run time. */
export function keyOf(node: MemberExpression | Property | PropertyDefinition): string | undefined {
  const key = node.type === 'MemberExpression' ? node.property : node.key;
  if (key.type === 'PrivateIdentifier') return `#${key.name}`;
  if (key.type === 'Identifier' && !node.computed) return key.name;
  return key.type === 'Literal' ? String(key.value) : undefined;
}

export function methodCalledBy(node: Node | undefined): { receiver: Node; name: string } | undefined {
  const callee = node?.type === 'CallExpression' ? unwrapped(node.callee) : undefined;
  if (callee?.type !== 'MemberExpression') return undefined;
  const name = keyOf(callee);
  return name === undefined ? undefined : { receiver: callee.object, name };
}

/** The call of which the node is the callee. */
export function callOf(node: Node): CallExpression | undefined {
  const user = userOf(node);
  return user?.type === 'CallExpression' && user.callee === wrapped(node) ? user : undefined;
}

/** The call of which the node is an argument. */
export function callTaking(node: Node): CallExpression | undefined {
  const user = userOf(node);
  return user?.type === 'CallExpression' && user.callee !== wrapped(node) ? user : undefined;
}
