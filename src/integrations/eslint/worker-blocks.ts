// Finds the blocks of a file that are sure to run in a worker.
import type { SourceCode } from 'eslint';
import type { CallExpression, Function as FunctionNode, Node } from 'estree';
import { originOf } from './origins.ts';
import { argumentAt, signatureOf } from './signatures.ts';
import { isFunction } from './tree.ts';
import { isNullish, UNKNOWN, valueOf } from './values.ts';

export interface WorkerBlock {
  call: CallExpression;
  fn: FunctionNode;
  refusesAssignment: boolean;
}

type Choice = Node | typeof UNKNOWN | undefined;

function usesWorkers(source: SourceCode, strategy: Choice, byDefault: boolean, followed: Node[] = []): boolean {
  if (strategy === UNKNOWN) return false;
  const value = strategy && valueOf(source, strategy);
  if (!value || isNullish(value)) return byDefault;
  if (followed.includes(value)) return false;
  const trail = [...followed, value];
  if (value.type === 'Literal') return value.value === 'thread' || value.value === 'process';
  if (value.type === 'ConditionalExpression') {
    return [value.consequent, value.alternate].every((branch) => usesWorkers(source, branch, byDefault, trail));
  }
  if (value.type !== 'CallExpression') return false;
  const maker = originOf(source, value.callee);
  if (maker === 'hardstop.createPool' || maker === 'hardstop/piscina.fromPool') return true;
  const isComposer = maker === 'hardstop.hedged' || maker === 'hardstop.adaptive';
  return isComposer && usesWorkers(source, argumentAt(source, value, [0, 'strategy']), true, trail);
}

export function workerBlocksOf(source: SourceCode, calls: CallExpression[]): WorkerBlock[] {
  const byDefault = calls
    .filter((call) => originOf(source, call.callee) === 'hardstop.configure')
    .every((call) => usesWorkers(source, argumentAt(source, call, [0, 'strategy']), true));

  return calls.flatMap((call) => {
    const block = signatureOf(source, call)?.block;
    const argument = block && argumentAt(source, call, block.place);
    if (!block || !argument || argument === UNKNOWN) return [];
    if (block.isOptional && isNullish(valueOf(source, call.arguments[0]!))) return [];
    if (block.strategy && !usesWorkers(source, argumentAt(source, call, block.strategy), byDefault)) return [];
    const fn = valueOf(source, argument);
    return isFunction(fn) ? [{ call, fn, refusesAssignment: block.refusesAssignment }] : [];
  });
}
