import type { Program } from 'acorn';
import { isFunctionNode, opensWithUseStrict, parse, scopesOf, walk } from './parse.ts';

type Range = [start: number, end: number];

const within = (ranges: Range[] | undefined, index: number): boolean =>
  ranges?.some(([start, end]) => start <= index && index < end) ?? false;

/** What a function's own source does not say, read from its whole file. The file is parsed only when that is needed. */
export class Outline {
  readonly source: string;
  readonly #isModule: boolean;
  #lineStarts: number[] | undefined;
  #structure: { strict: Range[]; expressions: Set<number> } | undefined;
  #variables: { declared: Set<string>; reassigned: Map<string, Range[]> } | null | undefined;

  constructor(source: string, isModule: boolean) {
    this.source = source;
    this.#isModule = isModule;
  }

  indexAt(line: number, column: number): number {
    this.#lineStarts ??= [
      0,
      ...Array.from(this.source.matchAll(/\r\n?|[\n\u2028\u2029]/g), (end) => end.index + end[0].length),
    ];
    return (this.#lineStarts[line] ?? 0) + column;
  }

  isStrictAt(index: number): boolean {
    if (this.#isModule || /^\s*(['"])use strict\1\s*;/.test(this.source)) return true;
    return /use strict|class/.test(this.source) && within(this.#readStructure().strict, index);
  }

  /** Inside a function expression its name means itself; inside a declaration, the variable around it. */
  startsFunctionExpression(index: number): boolean {
    return this.#readStructure().expressions.has(index);
  }

  /** Whether some function assigns to a variable of this name that is in scope at `index`, so that it can change. */
  reassigns(name: string, index: number): boolean {
    return within(this.#readVariables()?.reassigned.get(name), index);
  }

  /** True also where the file cannot be parsed. */
  mayDeclare(name: string): boolean {
    return this.#readVariables()?.declared.has(name) ?? true;
  }

  #parse(): Program | undefined {
    return parse(this.source, this.#isModule);
  }

  #readStructure(): { strict: Range[]; expressions: Set<number> } {
    if (this.#structure) return this.#structure;
    const strict: Range[] = [];
    const expressions = new Set<number>();
    const program = this.#parse();
    if (program) {
      walk(program, (node) => {
        const body = isFunctionNode(node) ? node.body : node.type === 'Program' ? node : undefined;
        const saysStrict =
          (body?.type === 'BlockStatement' || body?.type === 'Program') && opensWithUseStrict(body.body);
        if (saysStrict || node.type === 'ClassBody') strict.push([node.start, node.end]);
        if (node.type === 'FunctionExpression' && node.id) expressions.add(node.start);
      });
    }
    return (this.#structure = { strict, expressions });
  }

  #readVariables(): { declared: Set<string>; reassigned: Map<string, Range[]> } | null {
    if (this.#variables !== undefined) return this.#variables;
    const program = this.#parse();
    if (!program) return (this.#variables = null);
    const declared = new Set<string>();
    const reassigned = new Map<string, Range[]>();
    const scopes = scopesOf(program);
    for (const scope of scopes) {
      for (const { name } of scope.variables) declared.add(name);
      for (const reference of scope.references) {
        const home = reference.resolved?.scope ?? scopes[0]!;
        if (!reference.isWrite() || home.variableScope === scope.variableScope) continue;
        const { name } = reference.identifier;
        if (!reassigned.has(name)) reassigned.set(name, []);
        reassigned.get(name)!.push(home.block.range!);
      }
    }
    return (this.#variables = { declared, reassigned });
  }
}
