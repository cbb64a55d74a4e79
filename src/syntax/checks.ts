// The checkpoints that `autoCheck` puts at the start of every loop and function. They add no line, and can be taken out again.
import type { AnyNode, ForStatement, TryStatement, WhileStatement } from 'acorn';
import { applyEdits, insert, type Edit } from './edits.ts';
import { isFunctionNode, parse, walk } from './parse.ts';

/** Globals of the worker: a word that is 0 for as long as nothing can have expired, and the function that looks closer. */
export const DUE = '$hardstop$due';
export const CHECK = '$hardstop$check';
/** Holds the checkpoints off if the time is up already, and then gives the function that lets them go. */
export const HOLD = '$hardstop$hold';
const RELEASE = '$hardstop$release';
/** 0 until a tight loop has made a step, then 1; and 2 if it has been left only for a checkpoint. */
const STAGE = '$hardstop$stage';

const TEST = `${DUE}[0]&&${CHECK}()`;
/** Each comes before any that is a part of it, and a statement before the start of a block, which it looks like after a brace. */
const Insertion = {
  RoundsAfterInit: `;;){${TEST};let ${STAGE}=0;for(`,
  RoundsStart: `while(1){${TEST};let ${STAGE}=0;`,
  RoundsEnd: `;if(${STAGE}<2)break}`,
  ConditionStart: `${STAGE}&&${DUE}[0]?!(${STAGE}=2):(${STAGE}=1,`,
  // The object of a `with` may claim every name. Code beside it is sloppy, and so a plain call's `this` is the global object.
  WithStart: `{const{${DUE},${CHECK},${HOLD}}=function(){return this}();`,
  Statement: `;${TEST};`,
  BlockStart: `{${TEST};`,
  BlockEnd: '/*$hardstop*/}',
  GroupStart: `(${TEST},`,
  GroupEnd: '/*$hardstop*/)',
  CleanUpStart: `const ${RELEASE}=${DUE}[0]&&${HOLD}();try{`,
  CleanUpEnd: `}finally{${RELEASE}&&${RELEASE}()}`,
} as const;

const LOOP = /^(For|ForIn|ForOf|While|DoWhile)Statement$/;

/** What goes before a part of the code, and what goes after it. */
type Wrapping = [opening: Edit, closing?: Edit];

const wrap = ({ start, end }: { start: number; end: number }, opening: string, closing: string): Wrapping => [
  insert(start, opening),
  insert(end, closing),
];

/** A block may begin to unwind for another reason, such as its aborted signal. The throw must not land in that clean-up. */
function holdsFor({ handler, finalizer }: TryStatement): Wrapping[] {
  return [handler?.body, finalizer].flatMap((block) =>
    block?.body.length
      ? [wrap({ start: block.start + 1, end: block.end - 1 }, Insertion.CleanUpStart, Insertion.CleanUpEnd)]
      : [],
  );
}

/** Whether it makes the loops around it unfit to run in rounds: it needs each step's own variables, or goes on with a loop by name. */
const loosensLoops = (node: AnyNode): boolean =>
  LOOP.test(node.type) ||
  isFunctionNode(node) ||
  node.type === 'ClassBody' ||
  (node.type === 'ContinueStatement' && node.label !== null);

/**
 * V8 hoists nothing out of a loop that may make a call. So an innermost loop only leaves when the word is set, and a loop around
 * it makes the check and enters it again.
 */
function roundsFor(loop: ForStatement | WhileStatement, source: string): Wrapping[] | undefined {
  const init = loop.type === 'ForStatement' ? loop.init : undefined;
  if (!loop.test || (init && source[init.end] !== ';')) return undefined;
  const opening = init ? Insertion.RoundsAfterInit : Insertion.RoundsStart;
  return [
    wrap(loop.test, Insertion.ConditionStart, Insertion.GroupEnd),
    wrap({ start: init?.end ?? loop.start, end: loop.end }, opening, Insertion.RoundsEnd),
  ];
}

function checksFor(node: AnyNode): Wrapping[] {
  if (node.type === 'TryStatement') return holdsFor(node);
  if (node.type === 'WithStatement') return [wrap(node.body, Insertion.WithStart, Insertion.BlockEnd)];
  if (!isFunctionNode(node) && !LOOP.test(node.type)) return [];
  const { body } = node as { body: AnyNode };
  if (body.type === 'BlockStatement') {
    const directive = body.body.findLast((statement) => 'directive' in statement && statement.directive !== undefined);
    return [[insert(directive?.end ?? body.start + 1, Insertion.Statement)]];
  }
  return isFunctionNode(node)
    ? [wrap(body, Insertion.GroupStart, Insertion.GroupEnd)]
    : [wrap(body, Insertion.BlockStart, Insertion.BlockEnd)];
}

/** `expression` is a function or a class, or an object with a method. */
export function addChecks(expression: string): string {
  const wrappings: Wrapping[] = [];
  const loose = new Set<AnyNode>();
  walk(parse(expression)!, (node, ancestors) => {
    const isTight = (node.type === 'ForStatement' || node.type === 'WhileStatement') && !loose.has(node);
    wrappings.push(...((isTight && roundsFor(node, expression)) || checksFor(node)));
    if (loosensLoops(node)) for (const ancestor of ancestors) loose.add(ancestor);
  });
  // Children have come first. Of those that meet in one place, the inner is closed first, and the outer opened first.
  const closings = wrappings.flatMap(([, closing]) => closing ?? []);
  return applyEdits(expression, [...closings, ...wrappings.map(([opening]) => opening).reverse()], '');
}

export function removeChecks(source: string): string {
  if (!source.includes(DUE)) return source;
  return Object.values(Insertion).reduce((text, insertion) => text.replaceAll(insertion, ''), source);
}
