// The checkpoints that `autoCheck` puts at the start of every loop and function. They add no line, and can be taken out again.
import type { AnyNode, TryStatement } from 'acorn';
import { applyEdits, insert, type Edit } from './edits.ts';
import { isFunctionNode, parse, walk } from './parse.ts';

/** Globals of the worker: a word that is 0 for as long as nothing can have expired, and the function that looks closer. */
export const DUE = '$hardstop$due';
export const CHECK = '$hardstop$check';
/** Holds the checkpoints off if the time is up already, and then gives the function that lets them go. */
export const HOLD = '$hardstop$hold';
const RELEASE = '$hardstop$release';

const TEST = `${DUE}[0]&&${CHECK}()`;
const Insertion = {
  Statement: `;${TEST};`,
  BlockStart: `{${TEST};`,
  BlockEnd: '/*$hardstop*/}',
  GroupStart: `(${TEST},`,
  GroupEnd: '/*$hardstop*/)',
  CleanUpStart: `const ${RELEASE}=${DUE}[0]&&${HOLD}();try{`,
  CleanUpEnd: `}finally{${RELEASE}&&${RELEASE}()}`,
} as const;

const LOOP = /^(For|ForIn|ForOf|While|DoWhile)Statement$/;

/** A block may begin to unwind for another reason, such as its aborted signal. The throw must not land in that clean-up. */
function holdsFor({ handler, finalizer }: TryStatement): Edit[] {
  return [handler?.body, finalizer].flatMap((block) =>
    block?.body.length
      ? [insert(block.start + 1, Insertion.CleanUpStart), insert(block.end - 1, Insertion.CleanUpEnd)]
      : [],
  );
}

function checksFor(node: AnyNode): Edit[] {
  if (node.type === 'TryStatement') return holdsFor(node);
  if (!isFunctionNode(node) && !LOOP.test(node.type)) return [];
  const { body } = node as { body: AnyNode };
  if (body.type === 'BlockStatement') {
    const directive = body.body.findLast((statement) => 'directive' in statement && statement.directive !== undefined);
    return [insert(directive?.end ?? body.start + 1, Insertion.Statement)];
  }
  return isFunctionNode(node)
    ? [insert(body.start, Insertion.GroupStart), insert(body.end, Insertion.GroupEnd)]
    : [insert(body.start, Insertion.BlockStart), insert(body.end, Insertion.BlockEnd)];
}

/** `expression` is a function or a class, or an object with a method. */
export function addChecks(expression: string): string {
  const edits: Edit[] = [];
  // Children come first, so of two that end in one place, the inner is closed first.
  walk(parse(expression)!, (node) => edits.push(...checksFor(node)));
  return applyEdits(expression, edits, '');
}

export function removeChecks(source: string): string {
  if (!source.includes(DUE)) return source;
  const { Statement, ...pairs } = Insertion;
  // A statement goes first, since it may follow a brace, and then looks like the start of a block.
  return [Statement, ...Object.values(pairs)].reduce((text, insertion) => text.replaceAll(insertion, ''), source);
}
