// Questions about a file that a search of its text can often answer, at a small part of the cost of parsing it.
const OPENS_STRICT = /^(?:\s|\/\/.*\n|#!.*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(['"])use strict\1\s*[;\n]/;
const ASSIGNMENT = String.raw`[\s)]*(?:(?:[-+*/%&|^]|\*\*|&&|\|\||\?\?|<<|>>>?)?=(?![=>])|\+\+|--)`;
const LONGEST_PATTERN = 2000;

/** Gives `undefined` if it depends on the place. */
export function isAllStrict(source: string): boolean | undefined {
  if (OPENS_STRICT.test(source.slice(0, 10_000))) return true;
  return /use strict|class/.test(source) ? undefined : false;
}

/** The text of every `[…] =` and `{…} =` that is not a declaration or a member's name. */
export function assignedPatterns(source: string): string {
  let patterns = '';
  for (const { index: end } of source.matchAll(/[\]}]\s*=(?![=>])/g)) {
    let start = end;
    for (let depth = 1; depth > 0 && --start > Math.max(end - LONGEST_PATTERN, 0);) {
      if (']}'.includes(source[start]!)) depth++;
      else if ('[{'.includes(source[start]!)) depth--;
    }
    const before = source.slice(Math.max(start - 8, 0), start);
    const isMember = source[start] === '[' && /[\w$)\]]$/.test(before) && !/\b(return|else|do)$/.test(before);
    if (!isMember && !/\b(const|let|var)\s*$/.test(before)) patterns += ` ${source.slice(start, end)}`;
  }
  return patterns;
}

/** False only if nothing in the text looks like an assignment to a variable of this name, other than its declaration. */
export function seemsAssigned(name: string, source: string, patterns: string): boolean {
  const literal = name.replaceAll('$', '\\$');
  const word = String.raw`${literal}(?<![\w$#]${literal}|[^.]\.${literal})(?![\w$])`;
  const assignment = String.raw`(?<!\b(?:const|let|var)\s+${literal})${ASSIGNMENT}`;
  const otherWrite = String.raw`(?<=(?:\+\+|--)\s*${literal})|(?<=\bfor\s*\(\s*${literal})\s+(?:in|of)\b`;
  return new RegExp(word).test(patterns) || new RegExp(`${word}(?:${assignment}|${otherWrite})`).test(source);
}

const NAME_BEFORE_ASSIGNMENT = new RegExp(String.raw`(?<![\w$#.]|\b(?:const|let|var)\s+)[\w$]+(?=${ASSIGNMENT})`, 'g');
const OTHER_WRITES = /(?<=(?:\+\+|--)\s*)[\w$]+|(?<=\bfor\s*\(\s*)[\w$]+(?=\s+(?:in|of)\b)/g;

/** Every name that the text may assign to, other than by declaring it. */
export function namesSeeminglyAssigned(source: string): string[] {
  const lists = [
    source.match(NAME_BEFORE_ASSIGNMENT),
    source.match(OTHER_WRITES),
    assignedPatterns(source).match(/[\w$]+/g),
  ];
  return lists.flatMap((names) => names ?? []);
}

/** A pattern for this variable, or for this property of `this`. */
export function mentionOf(name: string, isVariable: boolean): string {
  const literal = name.replace(/[^\w]/g, '\\$&');
  return String.raw`${isVariable ? String.raw`(?<![\w$#.])` : String.raw`\bthis\.`}${literal}(?![\w$])`;
}

/** Whether the text seems to assign to this variable, or to this property of `this`. */
export const assigns = (source: string, name: string, isVariable: boolean): boolean =>
  source.includes(name) && new RegExp(`${mentionOf(name, isVariable)}${ASSIGNMENT}`).test(source);

/** Whether it seems to count with this variable, or with a property of this name. */
export function advances(source: string, name: string, isVariable: boolean): boolean {
  if (!source.includes(name)) return false;
  const mention = mentionOf(name, isVariable).replace(String.raw`\bthis`, String.raw`[\w$]+`);
  return new RegExp(String.raw`(?:\+\+|--)\s*${mention}|${mention}\s*(?:[-+][-+=]|=[\s(]*${mention})`).test(source);
}

/** Whether a function has this name as a plain parameter; or has no function inside it, and declares the name with `var`. */
export function isSurelyLocal(name: string, source: string): boolean {
  const literal = name.replaceAll('$', '\\$');
  const parameters = /^[\w$\s*]*\(([\w$\s,]*)\)/.exec(source)?.[1];
  if (parameters?.split(/[\s,]+/).includes(name)) return true;
  return (
    !/function|=>|class/.test(source.slice(source.indexOf('{'))) &&
    new RegExp(String.raw`\bvar\s+${literal}(?![\w$])`).test(source)
  );
}

/** The names that function expressions seem to have, each with where it first stands. */
export function functionExpressionNames(source: string): Map<string, number> {
  const names = new Map<string, number>();
  for (const { 1: name, index } of source.matchAll(
    /(?:[=(,:?!&|>[]|\breturn|\bnew)\s*(?:async\s+)?function[\s*]+([\w$]+)/g,
  ))
    if (!names.has(name!)) names.set(name!, index);
  return names;
}

export const seemsConstant = (name: string, source: string): boolean =>
  new RegExp(String.raw`\b(?:const|import)\b[^;=]{0,300}?(?<![\w$])${name.replaceAll('$', '\\$')}(?![\w$])`).test(
    source,
  );

/** The variables that a function fills with random bytes just before it sets an offset back to 0. */
export const randomPoolsIn = (source: string): string[] =>
  Array.from(
    source.matchAll(/(?:randomFillSync|getRandomValues)\)?\(([\w$]+)\)[\s;,]*[\w$]+\s*=\s*0\b/g),
    ([, name]) => name!,
  );
