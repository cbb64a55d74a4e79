// Recognises code that evidently changes a variable or an object.
import type { SourceCode } from 'eslint';
import type { Node } from 'estree';
import { originOf } from './origins.ts';
import { callTaking, methodCalledBy, unwrapped, userOf, wrapped } from './tree.ts';
import { valueOf } from './values.ts';

const CHANGES_AN_ARRAY = new Set('push pop shift unshift splice'.split(' '));
const CHANGES_AND_RETURNS_RECEIVER = new Set('sort reverse fill copyWithin set add'.split(' '));
const REMOVES = new Set(['delete', 'clear']);
const CHANGES_FIRST_ARGUMENT =
  /^globalThis\.(Object\.(assign|defineProperty|defineProperties|setPrototypeOf)|Reflect\.(set|defineProperty|deleteProperty))$/;
const COLLECTION = /^globalThis\.((Weak)?(Map|Set)|\w*Array)\(\)$/;

export interface Change {
  /** The code that makes the change. */
  node: Node;
  /** The variable or property that is written, or the object whose contents change. */
  target: Node;
  kind: 'assignment' | 'contents';
}

export function isDiscarded(node: Node): boolean {
  const user = userOf(node);
  switch (user?.type) {
    case 'ExpressionStatement':
      return true;
    case 'UnaryExpression':
      return user.operator === 'void';
    case 'SequenceExpression':
      return user.expressions.at(-1) !== wrapped(node) || isDiscarded(user);
    case 'LogicalExpression':
      return user.right === wrapped(node) && isDiscarded(user);
    case 'ConditionalExpression':
      return user.test !== wrapped(node) && isDiscarded(user);
    case 'ArrowFunctionExpression':
      return methodCalledBy(callTaking(user))?.name === 'forEach';
    default:
      return false;
  }
}

function targetsIn(pattern: Node | null): Node[] {
  switch (pattern?.type) {
    case undefined:
    case 'VariableDeclaration':
      return [];
    case 'ArrayPattern':
      return pattern.elements.flatMap(targetsIn);
    case 'ObjectPattern':
      return pattern.properties.flatMap((each) => targetsIn(each.type === 'Property' ? each.value : each));
    case 'AssignmentPattern':
      return targetsIn(pattern.left);
    case 'RestElement':
      return targetsIn(pattern.argument);
    default:
      return [unwrapped(pattern!)];
  }
}

function assignedBy(node: Node): Node[] {
  if (node.type === 'AssignmentExpression' || node.type === 'ForOfStatement' || node.type === 'ForInStatement')
    return targetsIn(node.left);
  const isWrite = node.type === 'UpdateExpression' || (node.type === 'UnaryExpression' && node.operator === 'delete');
  return isWrite ? targetsIn(node.argument) : [];
}

/** A method's name alone proves little: a date's `add` gives a new date, and a client's `delete` sends a request. */
function objectChangedBy(source: SourceCode, node: Node): Node | undefined {
  if (node.type !== 'CallExpression') return undefined;
  if (CHANGES_FIRST_ARGUMENT.test(originOf(source, node.callee) ?? ''))
    return isDiscarded(node) ? node.arguments[0] : undefined;
  const method = methodCalledBy(node);
  if (!method) return undefined;
  const { receiver, name } = method;
  if (CHANGES_AND_RETURNS_RECEIVER.has(name)) return isDiscarded(node) ? receiver : undefined;
  if (!CHANGES_AN_ARRAY.has(name) && !REMOVES.has(name)) return undefined;
  const isCollection =
    valueOf(source, receiver).type === 'ArrayExpression' || COLLECTION.test(originOf(source, receiver) ?? '');
  const isLikeAnArray = CHANGES_AN_ARRAY.has(name) && userOf(node)?.type !== 'AwaitExpression';
  return isCollection || isLikeAnArray || isDiscarded(node) ? receiver : undefined;
}

export function changesBy(source: SourceCode, node: Node): Change[] {
  const object = objectChangedBy(source, node);
  if (object) return [{ node, target: unwrapped(object), kind: 'contents' }];
  return assignedBy(node).map((target) => ({ node, target, kind: 'assignment' }));
}
