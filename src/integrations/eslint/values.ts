// Follows a name to the expression that gave it its value, as far as one file shows.
import type { Scope, SourceCode } from 'eslint';
import type { Identifier, Node } from 'estree';
import { keyOf, ownerOfThis, parentOf, unwrapped } from './tree.ts';

/** A property that may or may not be there, because its object, or something spread into it, is made elsewhere. */
export const UNKNOWN = Symbol('unknown');

/** Gives nothing for a global. */
export function variableOf(source: SourceCode, node: Identifier): Scope.Variable | undefined {
  for (let scope: Scope.Scope | null = source.getScope(node); scope; scope = scope.upper) {
    const variable = scope.set.get(node.name);
    if (variable) return variable.defs.length > 0 ? variable : undefined;
  }
  return undefined;
}

/** The place where a variable is written, if there is just one. */
export function soleWriteOf(variable: Scope.Variable): Identifier | undefined {
  const writes = variable.references.filter((reference) => reference.isWrite());
  return writes.length === 1 && variable.defs[0]?.type === 'Variable'
    ? (writes[0]!.identifier as Identifier)
    : undefined;
}

/** The right side of the declaration or plain assignment whose whole left side is `target`. */
export function assignedTo(target: Node): Node | undefined {
  const parent = parentOf(target);
  if (parent?.type === 'VariableDeclarator' && parent.id === target) return parent.init ?? undefined;
  const isPlain = parent?.type === 'AssignmentExpression' && parent.operator === '=';
  return isPlain && parent.left === target ? parent.right : undefined;
}

export function isNullish(node: Node): boolean {
  return node.type === 'Literal' ? node.raw === 'null' : node.type === 'Identifier' && node.name === 'undefined';
}

/** What the class's constructor, or else its declaration, puts in a field of `this`. */
function initialField(self: Node, key: string): Node | undefined {
  const owner = ownerOfThis(self);
  const body = parentOf(owner.type === 'FunctionExpression' ? parentOf(owner)! : owner);
  if (body?.type !== 'ClassBody') return undefined;
  let declared: Node | undefined;
  for (const member of body.body) {
    if (member.type === 'PropertyDefinition' && keyOf(member) === key) declared = member.value ?? undefined;
    if (member.type !== 'MethodDefinition' || member.kind !== 'constructor') continue;
    // An overload's signature has no body.
    for (const statement of member.value.body?.body ?? []) {
      if (statement.type !== 'ExpressionStatement' || statement.expression.type !== 'AssignmentExpression') continue;
      const { left, right } = statement.expression;
      if (left.type === 'MemberExpression' && left.object.type === 'ThisExpression' && keyOf(left) === key)
        return right;
    }
  }
  return declared;
}

function definitionOf(source: SourceCode, node: Node, followed: Node[]): Node | undefined {
  if (node.type === 'Identifier') {
    const variable = variableOf(source, node);
    if (!variable) return undefined;
    const definition = variable.defs.at(-1)!;
    if (definition.type === 'FunctionName') return definition.node;
    const write = soleWriteOf(variable);
    return write && assignedTo(write);
  }
  const key = node.type === 'MemberExpression' ? keyOf(node) : undefined;
  if (node.type !== 'MemberExpression' || key === undefined) return undefined;
  if (node.object.type === 'ThisExpression') return initialField(node.object, key);
  const property = propertyOf(source, node.object, key, followed);
  return property === UNKNOWN ? undefined : property;
}

/** The furthest expression to which `node` can be followed: itself, at the least. `followed` guards against cycles. */
export function valueOf(source: SourceCode, node: Node, followed: Node[] = []): Node {
  const bare = unwrapped(node);
  if (followed.includes(bare)) return bare;
  const trail = [...followed, bare];
  const definition = definitionOf(source, bare, trail);
  return definition ? valueOf(source, definition, trail) : bare;
}

/** The expression that an object has for `key`, or `undefined` if it surely has none. */
export function propertyOf(
  source: SourceCode,
  object: Node | undefined,
  key: string,
  followed: Node[] = [],
): Node | typeof UNKNOWN | undefined {
  if (!object) return undefined;
  const value = valueOf(source, object, followed);
  if (isNullish(value)) return undefined;
  if (value.type !== 'ObjectExpression' || followed.includes(value)) return UNKNOWN;
  for (const property of value.properties.toReversed()) {
    if (property.type === 'SpreadElement') {
      const spread = propertyOf(source, property.argument, key, [...followed, value]);
      if (spread) return spread;
    } else if (keyOf(property) === key) return property.value;
  }
  return undefined;
}
