// Names the part of a captured value that an expression in a block stands for.
import type { Scope, SourceCode } from 'eslint';
import type { Function as FunctionNode, Node } from 'estree';
import {
  callTaking,
  contains,
  isFunction,
  keyOf,
  methodCalledBy,
  ownerOfThis,
  parentOf,
  unwrapped,
  userOf,
  wrapped,
} from './tree.ts';
import { assignedTo, soleWriteOf, variableOf } from './values.ts';

export interface CapturedPath {
  root: Scope.Variable | 'this';
  /** `undefined` stands for any key, such as an index. */
  keys: (string | undefined)[];
  /** The expressions on the way, from the root's mention to the whole. */
  steps: Node[];
}

export const isLocalTo = (block: FunctionNode, variable: Scope.Variable): boolean =>
  contains(block, variable.scope.block);

/** Whether one of the two lies within the other. */
export function overlap(one: CapturedPath, other: CapturedPath): boolean {
  return one.root === other.root && one.keys.every((key, at) => key === undefined || (other.keys[at] ?? key) === key);
}

/** `a.b.c`, given its `a`. */
export function longestAccess(node: Node): Node {
  const user = userOf(node);
  return user?.type === 'MemberExpression' && user.object === wrapped(node) ? longestAccess(user) : node;
}

/** What a local variable is another name for: the `rows` and any key, for the `row` of `for (const row of rows)`. */
function aliasOf(target: Node): { of: Node; keys: CapturedPath['keys'] } | undefined {
  const value = assignedTo(target);
  if (value) return { of: value, keys: [] };
  const parent = parentOf(target)!;
  if (parent.type === 'Property') {
    const whole = aliasOf(parentOf(parent)!);
    return whole && { of: whole.of, keys: [...whole.keys, keyOf(parent)] };
  }
  if (isFunction(parent)) {
    const method = parent.params[0] === target ? methodCalledBy(callTaking(parent)) : undefined;
    return method?.name === 'forEach' ? { of: method.receiver, keys: [undefined] } : undefined;
  }
  const loop = parent.type === 'VariableDeclarator' ? parentOf(parentOf(parent)!) : undefined;
  return loop?.type === 'ForOfStatement' ? { of: loop.right, keys: [undefined] } : undefined;
}

export function capturedPathOf(
  source: SourceCode,
  block: FunctionNode,
  expression: Node,
  followed: Node[] = [],
): CapturedPath | undefined {
  const node = unwrapped(expression);
  if (followed.includes(node)) return undefined;
  const inside = (outer: Node, keys: CapturedPath['keys']): CapturedPath | undefined => {
    const path = capturedPathOf(source, block, outer, [...followed, node]);
    return path && { root: path.root, keys: [...path.keys, ...keys], steps: [...path.steps, node] };
  };
  if (node.type === 'MemberExpression') return inside(node.object, [keyOf(node)]);
  if (node.type === 'ThisExpression') {
    return ownerOfThis(node) === ownerOfThis(block) ? { root: 'this', keys: [], steps: [node] } : undefined;
  }
  const variable = node.type === 'Identifier' ? variableOf(source, node) : undefined;
  if (!variable) return undefined;
  if (!isLocalTo(block, variable)) return { root: variable, keys: [], steps: [node] };
  const definition = variable.defs[0]!;
  const target = definition.type === 'Parameter' ? definition.name : soleWriteOf(variable);
  const alias = target && aliasOf(target);
  return alias && inside(alias.of, alias.keys);
}
