import type { Rule, SourceCode } from 'eslint';
import type { CallExpression, Function as FunctionNode, Node } from 'estree';
import { capturedPathOf, isLocalTo, overlap, type CapturedPath } from './captured-paths.ts';
import { changesBy, isDiscarded, type Change } from './changes.ts';
import { originOf } from './origins.ts';
import { returnedPathsOf } from './returned-paths.ts';
import { ancestorsOf, contains, nodesIn, parentOf } from './tree.ts';
import { valueOf, variableOf } from './values.ts';
import { workerBlocksOf, type WorkerBlock } from './worker-blocks.ts';

const SHARED_MEMORY = 'globalThis.SharedArrayBuffer()';

/** A stand-in from `remote()` and a view of shared memory both lead back to the caller. */
function reachesCaller(source: SourceCode, node: Node): boolean {
  if (originOf(source, node) === 'hardstop.remote()') return true;
  const value = valueOf(source, node);
  const buffer = value.type === 'NewExpression' || value.type === 'CallExpression' ? value.arguments[0] : undefined;
  return buffer !== undefined && originOf(source, buffer) === SHARED_MEMORY;
}

/** The `set` of `_.set(…)` does not change lodash, and a package's settings are there to be used in the worker. */
function isModuleOrGlobal(source: SourceCode, { steps: [mention] }: CapturedPath): boolean {
  return /^@?\w[^(]*$/.test(originOf(source, mention!) ?? '');
}

/** A cache or a work list that only the block uses, and that it reads, is not meant to come back. */
function isWorkingState(block: FunctionNode, { root }: CapturedPath, changes: Change[]): boolean {
  if (root === 'this') return false;
  const definition = root.defs[0]!;
  if (definition.type !== 'Variable' || parentOf(definition.parent)?.type === 'ExportNamedDeclaration') return false;
  const uses = root.references.filter(({ init }) => !init).map(({ identifier }) => identifier as Node);
  const isOnlyWritten = (use: Node): boolean =>
    changes.some(({ node, target }) => contains(target, use) && (isDiscarded(node) || node === block.body));
  return uses.every((use) => contains(block, use)) && !uses.every(isOnlyWritten);
}

function isInRemoteCallback(source: SourceCode, node: Node): boolean {
  return ancestorsOf(node).some(
    (each) => each.type === 'CallExpression' && originOf(source, each.callee) === 'hardstop.remote',
  );
}

function problemsIn(source: SourceCode, block: WorkerBlock): { target: Node; messageId: string }[] {
  const { fn, refusesAssignment } = block;
  const changes = [...nodesIn(source, fn.body)].flatMap((node) => changesBy(source, node));
  const returned = returnedPathsOf(source, block);

  return changes.flatMap(({ target, kind }) => {
    if (isInRemoteCallback(source, target)) return [];
    const isRebinding = kind === 'assignment' && target.type === 'Identifier';
    if (isRebinding) {
      const variable = variableOf(source, target);
      if (!variable || isLocalTo(fn, variable)) return [];
      if (refusesAssignment) return [{ target, messageId: 'refused' }];
    }
    const path = capturedPathOf(source, fn, target);
    if (!path || returned.some((each) => overlap(each, path)) || isWorkingState(fn, path, changes)) return [];
    if (!isRebinding && (isModuleOrGlobal(source, path) || path.steps.some((step) => reachesCaller(source, step))))
      return [];
    return [{ target, messageId: 'lost' }];
  });
}

export const noLostWrite: Rule.RuleModule = {
  meta: {
    type: 'problem',
    docs: { description: "Disallow changes to captured values that stay in a block's worker", recommended: true },
    schema: [],
    messages: {
      lost: "This changes only the worker's copy of `{{name}}`. Return it from the block, or reach the real one through remote().",
      refused:
        'A block that assigns to the outer `{{name}}` fails with a CaptureError. Return the value, and assign it outside.',
    },
  },

  create(context) {
    const source = context.sourceCode;
    const calls: CallExpression[] = [];
    return {
      CallExpression: (call) => void calls.push(call),
      'Program:exit'() {
        const problems = workerBlocksOf(source, calls).flatMap((block) => problemsIn(source, block));
        // One function may be the block of several calls, or lie in another block.
        for (const [node, messageId] of new Map(problems.map(({ target, messageId }) => [target, messageId]))) {
          context.report({ node, messageId, data: { name: source.getText(node) } });
        }
      },
    };
  },
};
