// Tells the expressions that look like milliseconds, and rewrites them as seconds.
import type { SourceCode } from 'eslint';
import type { BinaryExpression, Node } from 'estree';
import { originOf } from './origins.ts';
import { keyOf, unwrapped } from './tree.ts';
import { valueOf } from './values.ts';

const MILLISECONDS_NAME = /(Ms|_MS|^ms)$/;
const SECONDS_NAME = /(Seconds|Secs?|(^|_)(SECONDS|SECS?|seconds|secs?)|_S)$/;
const KEEPS_THE_UNIT = /^globalThis\.(Number|(Number\.)?parse(Int|Float)|Math\.(min|max|round|floor|ceil|trunc|abs))$/;

function numberIn(node: Node): number | undefined {
  const bare = unwrapped(node);
  return bare.type === 'Literal' && typeof bare.value === 'number' ? bare.value : undefined;
}

function nameOf(node: Node): string {
  if (node.type === 'Identifier') return node.name;
  return (node.type === 'MemberExpression' && keyOf(node)) || '';
}

const isProduct = (node: Node): node is BinaryExpression => node.type === 'BinaryExpression' && node.operator === '*';
const factorsOf = (node: Node): Node[] => (isProduct(node) ? [node.left, node.right].flatMap(factorsOf) : [node]);

/** This spares the 3600 of `2 * 3600`, which is two hours in seconds. */
const isWholeThousands = (value: number | undefined): boolean => !!value && value % 1000 === 0;

export function looksLikeMilliseconds(source: SourceCode, expression: Node, followed: Node[] = []): boolean {
  const node = unwrapped(expression);
  if (followed.includes(node)) return false;
  const looks = (part: Node): boolean => looksLikeMilliseconds(source, part, [...followed, node]);
  const looksAsOperand = (part: Node): boolean =>
    numberIn(part) === undefined ? looks(part) : isWholeThousands(numberIn(part));
  const constant = (part: Node): number | undefined => numberIn(valueOf(source, part));

  switch (node.type) {
    case 'Literal':
      return (numberIn(node) ?? 0) >= 1000;
    case 'Identifier':
    case 'MemberExpression':
      if (MILLISECONDS_NAME.test(nameOf(node))) return true;
      return !SECONDS_NAME.test(nameOf(node)) && looksAsOperand(valueOf(source, node));
    case 'UnaryExpression':
      return node.operator === '+' && looks(node.argument);
    case 'LogicalExpression':
      return (node.operator !== '&&' && looks(node.left)) || looksAsOperand(node.right);
    case 'CallExpression':
      if (KEEPS_THE_UNIT.test(originOf(source, node.callee) ?? '')) return node.arguments.some(looksAsOperand);
      // With arguments it may be a conversion, such as `secondsFromMs(delay)`.
      return node.arguments.length === 0 && MILLISECONDS_NAME.test(nameOf(node.callee));
    case 'BinaryExpression':
      if (node.operator === '+' || node.operator === '-') return [node.left, node.right].some(looksAsOperand);
      if (node.operator === '/') return (constant(node.right) ?? Infinity) < 1000 && looksAsOperand(node.left);
      if (node.operator !== '*' || factorsOf(node).some((factor) => constant(factor) === 0.001)) return false;
      return factorsOf(node).some(looksAsOperand);
    default:
      return false;
  }
}

/** The code for a thousandth of `node`, written as a person would. */
export function inSeconds(source: SourceCode, node: Node): string {
  const operand = (part: Node): string => {
    const isTight = ['Literal', 'Identifier', 'MemberExpression', 'CallExpression', 'ChainExpression'].includes(
      part.type,
    );
    return isTight || isProduct(part) ? source.getText(part) : `(${source.getText(part)})`;
  };
  // Fifteen digits drop the noise of a binary division.
  const thousandth = (literal: Node): string => String(Number((numberIn(literal)! / 1000).toPrecision(15)));
  if (numberIn(node) !== undefined) return thousandth(node);

  const factors = factorsOf(node);
  const scale =
    factors.find((each) => numberIn(each) === 1000) ?? factors.find((each) => isWholeThousands(numberIn(each)));
  if (!scale) return `${operand(node)} / 1000`;
  return factors
    .filter((factor) => factor !== scale || numberIn(scale) !== 1000)
    .map((factor) => (factor === scale ? thousandth(factor) : operand(factor)))
    .join(' * ');
}
