// Says where a value comes from, as a path that starts at a module: `hardstop.timeout`, `hardstop/http.routeTimeout`, or
// `hardstop.createPool()` for what a call returns. However a file imports or renames a thing, its origin is the same.
import type { Scope, SourceCode } from 'eslint';
import type { Identifier, Node } from 'estree';
import { callTaking, isFunction, keyOf, parentOf } from './tree.ts';
import { assignedTo, soleWriteOf, valueOf, variableOf } from './values.ts';

export const A_DEADLINE = 'hardstop.Deadline.prototype';

/** Paths that lead to the same thing as a shorter one. `(given)` is what a function passes to its block. */
const SYNONYMS = new Map([
  ['hardstop.default', 'hardstop'],
  ['hardstop/fastify.default', 'hardstop/fastify.requestTimeout'],
  ['hardstop.Deadline.in()', A_DEADLINE],
  ['hardstop.Deadline.at()', A_DEADLINE],
  ['hardstop.Deadline.current', A_DEADLINE],
  ['hardstop.startDeadline().deadline', A_DEADLINE],
  ['hardstop.withDeadline(given)', A_DEADLINE],
  ['hardstop.shield(given)', A_DEADLINE],
  [`${A_DEADLINE}.min()`, A_DEADLINE],
]);

/** The parts of TypeScript's syntax that are read here. */
interface Annotated {
  typeAnnotation?: { typeAnnotation: { typeName?: Node } };
}
interface ImportEquals {
  moduleReference?: { expression?: Node };
}

function extend(origin: string | undefined, step: string): string | undefined {
  return origin && (SYNONYMS.get(origin + step) ?? origin + step);
}

const specifierIn = (node: Node | undefined): string | undefined =>
  node?.type === 'Literal' && typeof node.value === 'string' ? node.value : undefined;

function originOfImport({ node, parent }: Scope.Definition & { type: 'ImportBinding' }): string | undefined {
  const { moduleReference } = node as ImportEquals;
  if (moduleReference) return specifierIn(moduleReference.expression);
  const module = specifierIn(parent.source);
  if (node.type === 'ImportNamespaceSpecifier') return module;
  if (node.type === 'ImportDefaultSpecifier') return extend(module, '.default');
  return extend(module, `.${node.imported.type === 'Identifier' ? node.imported.name : node.imported.value}`);
}

/** The origin of what a variable, or a part of a destructuring pattern, receives. */
function originOfTarget(source: SourceCode, target: Node, followed: Node[]): string | undefined {
  const parent = parentOf(target)!;
  if (parent.type === 'Property')
    return extend(originOfTarget(source, parentOf(parent)!, followed), `.${keyOf(parent)}`);
  if (isFunction(parent)) {
    const type = (target as Annotated).typeAnnotation?.typeAnnotation.typeName;
    if (type && originOf(source, type, followed) === 'hardstop.Deadline') return A_DEADLINE;
    const call = parent.params[0] === target ? callTaking(parent) : undefined;
    return call && extend(originOf(source, call.callee, followed), '(given)');
  }
  const value = assignedTo(target);
  return value && originOf(source, value, followed);
}

function originOfName(source: SourceCode, name: Identifier, followed: Node[]): string | undefined {
  const variable = variableOf(source, name);
  if (!variable) return `globalThis.${name.name}`;
  const definition = variable.defs[0]!;
  if (definition.type === 'ImportBinding') return originOfImport(definition);
  const target = definition.type === 'Parameter' ? definition.name : soleWriteOf(variable);
  return target && originOfTarget(source, target, followed);
}

export function originOf(source: SourceCode, node: Node, followed: Node[] = []): string | undefined {
  const value = valueOf(source, node);
  if (followed.includes(value)) return undefined;
  const trail = [...followed, value];
  switch (value.type) {
    case 'Identifier':
      return originOfName(source, value, trail);
    case 'MemberExpression':
      return extend(originOf(source, value.object, trail), `.${keyOf(value)}`);
    case 'AwaitExpression':
      return originOf(source, value.argument, trail);
    case 'ImportExpression':
      return specifierIn(value.source);
    case 'CallExpression':
    case 'NewExpression': {
      const callee = originOf(source, value.callee, trail);
      const isRequire = /^(globalThis\.require|(node:)?module(\.default)?\.createRequire\(\))$/.test(callee ?? '');
      return isRequire ? specifierIn(value.arguments[0]) : extend(callee, '()');
    }
    default:
      return undefined;
  }
}
