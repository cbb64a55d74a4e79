// Finds the captured values that go into what a block returns or yields, directly or through its own variables.
import type { Scope, SourceCode } from 'eslint';
import type { Node } from 'estree';
import { capturedPathOf, isLocalTo, longestAccess, type CapturedPath } from './captured-paths.ts';
import { changesBy, isDiscarded } from './changes.ts';
import { callOf, methodCalledBy, nodesIn, parentOf, resultsOf, unwrapped, userOf } from './tree.ts';
import { assignedTo, variableOf } from './values.ts';
import type { WorkerBlock } from './worker-blocks.ts';

/** Whether this is a variable or `this`, and not the name of a property. */
function isMention(node: Node): boolean {
  if (node.type !== 'Identifier') return node.type === 'ThisExpression';
  const parent = parentOf(node)!;
  if (parent.type === 'MemberExpression') return parent.object === node || parent.computed;
  return parent.type !== 'Property' || parent.value === node || parent.computed;
}

/** The expressions that are assigned to a variable, or put into its object. */
function inputsOf(variable: Scope.Variable): Node[] {
  return variable.references.flatMap(({ identifier, writeExpr }) => {
    const access = longestAccess(identifier as Node);
    const input = writeExpr ?? assignedTo(access);
    return input ? [input as Node] : (callOf(access)?.arguments ?? []);
  });
}

/** An arrow often "returns" such an expression only because it has no braces. */
function isOnlyAnEffect(source: SourceCode, result: Node, { call }: WorkerBlock): boolean {
  const node = unwrapped(result);
  // Its value is what was written, which serves a caller who takes it.
  if (node.type === 'AssignmentExpression' || (node.type === 'UpdateExpression' && node.prefix)) {
    const user = userOf(call);
    return isDiscarded(user?.type === 'AwaitExpression' ? user : call);
  }
  if (node.type === 'UnaryExpression' && node.operator === 'void') return true;
  return methodCalledBy(node)?.name === 'forEach' || changesBy(source, node).length > 0;
}

export function returnedPathsOf(source: SourceCode, workerBlock: WorkerBlock): CapturedPath[] {
  const block = workerBlock.fn;
  const paths: CapturedPath[] = [];
  // The loop also visits what it adds.
  const returned = new Set(resultsOf(source, block).filter((result) => !isOnlyAnEffect(source, result, workerBlock)));
  for (const expression of returned) {
    for (const mention of [...nodesIn(source, expression)].filter(isMention)) {
      const access = longestAccess(mention);
      const path = capturedPathOf(source, block, methodCalledBy(callOf(access))?.receiver ?? access);
      const variable = !path && mention.type === 'Identifier' ? variableOf(source, mention) : undefined;
      if (variable && isLocalTo(block, variable)) for (const input of inputsOf(variable)) returned.add(input);
      // A count does not bring the contents back.
      if (path && !['length', 'size'].includes(path.keys.at(-1) ?? '')) paths.push(path);
    }
  }
  return paths;
}
