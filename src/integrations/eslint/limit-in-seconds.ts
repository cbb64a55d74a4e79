import type { Rule } from 'eslint';
import type { CallExpression, Node } from 'estree';
import { inSeconds, looksLikeMilliseconds } from './milliseconds.ts';
import { argumentAt, signatureOf, type Place } from './signatures.ts';
import { isFunction, methodCalledBy, parentOf, resultsOf, unwrapped } from './tree.ts';
import { UNKNOWN, valueOf } from './values.ts';

const ROUTE_METHODS = new Set('get head post put patch delete options all'.split(' '));

/** Where a call that adds a Fastify route has the route's own limit. */
function routeLimitsOf(call: CallExpression): Place[] {
  const name = methodCalledBy(call)?.name ?? '';
  if (name === 'route') return [[0, 'config', 'timeout']];
  return ROUTE_METHODS.has(name) ? [[1, 'config', 'timeout']] : [];
}

export const limitInSeconds: Rule.RuleModule = {
  meta: {
    type: 'problem',
    docs: { description: 'Require limits in seconds, not milliseconds', recommended: true },
    hasSuggestions: true,
    schema: [],
    messages: {
      milliseconds: '`{{limit}}` looks like milliseconds, but hardstop takes seconds.',
      useSeconds: 'Change it to `{{seconds}}`.',
    },
  },

  create(context) {
    const source = context.sourceCode;
    const calls: CallExpression[] = [];
    // Several calls may share one object of options.
    const checked = new Set<Node>();
    let usesFastifyPlugin = false;

    function report(node: Node): void {
      const seconds = inSeconds(source, node);
      const parent = parentOf(node);
      const key = parent?.type === 'Property' && parent.shorthand ? `${source.getText(node)}: ` : '';
      context.report({
        node,
        messageId: 'milliseconds',
        data: { limit: source.getText(node) },
        suggest: [
          { messageId: 'useSeconds', data: { seconds }, fix: (fixer) => fixer.replaceText(node, key + seconds) },
        ],
      });
    }

    function check(limit: Node): void {
      if (checked.has(limit)) return;
      checked.add(limit);
      const node = unwrapped(limit);
      const value = valueOf(source, node);
      if (isFunction(value)) resultsOf(source, value).forEach(check);
      else if (node.type === 'ConditionalExpression') [node.consequent, node.alternate].forEach(check);
      // In `seconds ?? 5000`, only the fallback is wrong.
      else if (
        node.type === 'LogicalExpression' &&
        (node.operator === '&&' || !looksLikeMilliseconds(source, node.left))
      )
        check(node.right);
      else if (looksLikeMilliseconds(source, node)) report(limit);
    }

    return {
      CallExpression: (call) => void calls.push(call),
      'Literal[value="hardstop/fastify"]': () => void (usesFastifyPlugin = true),
      'Program:exit'() {
        for (const call of calls) {
          for (const place of signatureOf(source, call)?.seconds ?? (usesFastifyPlugin ? routeLimitsOf(call) : [])) {
            const limit = argumentAt(source, call, place);
            if (limit && limit !== UNKNOWN) check(limit);
          }
        }
      },
    };
  },
};
