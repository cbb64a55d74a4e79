import type { AnyNode, Options, Program } from 'acorn';
import type { Scope } from 'eslint-scope';
import libraries from './libraries.cts';

/** The code has already compiled where it stands, so nothing is held against it for being read out of context. */
const LENIENT: Options = {
  ecmaVersion: 'latest',
  ranges: true,
  allowImportExportEverywhere: true,
  allowReturnOutsideFunction: true,
  allowSuperOutsideMethod: true,
  checkPrivateFields: false,
};

export function parse(source: string, isModule = false): Program | undefined {
  try {
    return libraries.acorn().parse(source, { ...LENIENT, sourceType: isModule ? 'module' : 'script' });
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

/** Visits children first. `ancestors` runs from `root` to the node itself. */
export function walk(root: AnyNode, visit: (node: AnyNode, ancestors: AnyNode[]) => void): void {
  libraries.walk().fullAncestor(root, (node, _state, ancestors) => visit(node, ancestors));
}

/** The global scope comes first. A whole script is read as a function's body, so that its own variables are resolved. */
export function scopesOf(program: Program, { isWholeFile = false } = {}): Scope[] {
  const { sourceType } = program;
  const nodejsScope = isWholeFile && sourceType === 'script';
  const options = { ecmaVersion: 2022, sourceType, nodejsScope, optimistic: true, ignoreEval: true };
  return libraries.scopes().analyze(program as never, options).scopes;
}

export function isFunctionNode(node: AnyNode): node is Extract<AnyNode, { params: unknown }> {
  return 'params' in node;
}
