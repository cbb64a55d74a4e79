import type { Rule, SourceCode } from 'eslint';
import type { CallExpression, CatchClause, Function as FunctionNode, Node } from 'estree';
import { A_DEADLINE, originOf } from './origins.ts';
import { callOf, callTaking, functionAround, isFunction, methodCalledBy, nodesIn, parentOf, userOf } from './tree.ts';
import { isNullish, valueOf } from './values.ts';

type Handler = CatchClause | FunctionNode;

const CHECKPOINTS = new Set<string | undefined>([
  'hardstop.checkpoint',
  `${A_DEADLINE}.check`,
  `${A_DEADLINE}.signal.throwIfAborted`,
]);
const SIGNS_OF_EXPIRY = new Set<string | undefined>([`${A_DEADLINE}.expired`, `${A_DEADLINE}.signal.aborted`]);
const CALLS_BACK_AT_ONCE = new Set(
  'forEach map flatMap filter find findIndex findLast findLastIndex some every reduce reduceRight sort toSorted'.split(
    ' ',
  ),
);

function rethrows(source: SourceCode, handler: Handler): boolean {
  const home = isFunction(handler) ? handler : functionAround(handler);
  return [...nodesIn(source, handler.body)].some((node) => {
    const callee = node.type === 'CallExpression' ? originOf(source, node.callee) : undefined;
    const throws = node.type === 'ThrowStatement' || CHECKPOINTS.has(callee) || callee === 'globalThis.Promise.reject';
    return throws && functionAround(node) === home;
  });
}

function looksAtError(source: SourceCode, handler: Handler): boolean {
  const readsError = source
    .getDeclaredVariables(handler)
    .some(({ defs, references }) => defs[0]?.type !== 'FunctionName' && references.some((each) => each.isRead()));
  const asksDeadline = (node: Node): boolean =>
    node.type === 'MemberExpression' && SIGNS_OF_EXPIRY.has(originOf(source, node));
  return readsError || [...nodesIn(source, handler.body)].some(asksDeadline);
}

/** At the top of a file, and under `shield(null, …)`, `checkpoint()` has no deadline unless one is started there. */
function canExpire(source: SourceCode, checkpoint: CallExpression, calls: CallExpression[]): boolean {
  if (originOf(source, checkpoint.callee) !== 'hardstop.checkpoint') return true;
  const fn = functionAround(checkpoint);
  const call = fn && callTaking(fn);
  const isShielded = call && originOf(source, call.callee) === 'hardstop.shield' && isNullish(call.arguments[0]!);
  if (fn && !isShielded) return true;
  return calls.some(
    (each) => originOf(source, each.callee) === 'hardstop.startDeadline' && functionAround(each) === fn,
  );
}

/** Follows a checkpoint's error outwards, through the file's own calls, to the handlers that drop it. */
function swallowersOf(source: SourceCode, calls: CallExpression[]): Set<Handler> {
  const swallowers = new Set<Handler>();
  const leftFunctions = new Set<Node>();
  const callers = new Map<Node, CallExpression[]>();
  for (const call of calls) {
    const callee = valueOf(source, call.callee);
    if (isFunction(callee)) callers.set(callee, [...(callers.get(callee) ?? []), call]);
  }

  /** Returns whether the error goes on. */
  function handle(handler: Handler): boolean {
    if (rethrows(source, handler)) return true;
    if (!looksAtError(source, handler)) swallowers.add(handler);
    return false;
  }

  function followThrow(node: Node): void {
    const parent = parentOf(node);
    if (isFunction(parent)) return leave(parent, parent.async ? followRejection : followThrow);
    if (parent?.type === 'TryStatement' && parent.block === node && parent.handler && !handle(parent.handler)) return;
    if (parent) followThrow(parent);
  }

  function followRejection(promise: Node): void {
    const user = userOf(promise);
    if (user?.type === 'AwaitExpression') return followThrow(user);
    if (user?.type === 'ReturnStatement' || user?.type === 'ArrowFunctionExpression') {
      const fn = functionAround(promise);
      return fn && leave(fn, followRejection);
    }
    const chained = user?.type === 'MemberExpression' ? callOf(user) : undefined;
    const method = methodCalledBy(chained)?.name;
    if (!chained || (method !== 'then' && method !== 'catch' && method !== 'finally')) return;
    const onRejected = method === 'finally' ? undefined : chained.arguments[method === 'catch' ? 0 : 1];
    const handler = onRejected && valueOf(source, onRejected);
    if (!handler || (isFunction(handler) && handle(handler))) followRejection(chained);
  }

  function leave(fn: FunctionNode, follow: (call: Node) => void): void {
    // Calling a generator runs none of it.
    if (fn.generator || leftFunctions.has(fn)) return;
    leftFunctions.add(fn);
    for (const call of callers.get(fn) ?? []) follow(call);
    const taker = callTaking(fn);
    if (follow === followThrow && CALLS_BACK_AT_ONCE.has(methodCalledBy(taker)?.name ?? '')) followThrow(taker!);
  }

  for (const call of calls)
    if (CHECKPOINTS.has(originOf(source, call.callee)) && canExpire(source, call, calls)) followThrow(call);
  return swallowers;
}

export const noSwallowedTimeout: Rule.RuleModule = {
  meta: {
    type: 'problem',
    docs: { description: "Disallow a catch that drops a checkpoint's TimeoutError", recommended: true },
    schema: [],
    messages: {
      swallowed:
        "This catch drops a checkpoint's TimeoutError, so the work goes on past its deadline. Rethrow it, or move the checkpoint out of the catch's reach.",
    },
  },

  create(context) {
    const source = context.sourceCode;
    const calls: CallExpression[] = [];
    return {
      CallExpression: (call) => void calls.push(call),
      'Program:exit'() {
        for (const node of swallowersOf(source, calls)) {
          context.report({ node, loc: source.getFirstToken(node)!.loc, messageId: 'swallowed' });
        }
      },
    };
  },
};
