import type {
  AnyNode,
  AssignmentProperty,
  MemberExpression,
  MethodDefinition,
  Property,
  PropertyDefinition,
} from 'acorn';

/** What code can reach of a value: all of it, or only some members, each with a use of its own. */
export interface Use {
  whole: boolean;
  /** It is called as a method, so the method's `this` reaches its holder. */
  called: boolean;
  assigned: boolean;
  members: Map<string, Use>;
}

export type Parents = Map<AnyNode, AnyNode>;

export const newUse = (): Use => ({ whole: false, called: false, assigned: false, members: new Map() });
export const WHOLE: Use = { ...newUse(), whole: true };
export const NOTHING: Use = newUse();

const MUTATORS = new Set('push pop shift unshift splice sort reverse fill copyWithin set add delete clear'.split(' '));

export function staticKey(
  node: MemberExpression | Property | AssignmentProperty | MethodDefinition | PropertyDefinition,
): string | undefined {
  const key = 'key' in node ? node.key : node.property;
  if (!node.computed && key.type === 'Identifier') return key.name;
  return key.type === 'Literal' && !key.regex ? String(key.value) : undefined;
}

export function isCallee(node: AnyNode, parent: AnyNode): boolean {
  return (
    (parent.type === 'CallExpression' && parent.callee === node) ||
    (parent.type === 'TaggedTemplateExpression' && parent.tag === node)
  );
}

export function isWritten(node: AnyNode, parents: Parents): boolean {
  const parent = parents.get(node)!;
  switch (parent.type) {
    case 'AssignmentExpression':
    case 'AssignmentPattern':
    case 'ForInStatement':
    case 'ForOfStatement':
      return parent.left === node;
    case 'UnaryExpression':
      return parent.operator === 'delete';
    case 'ObjectPattern':
      return parent.properties.some((property) => property.type === 'Property' && property.value === node);
    default:
      return parent.type === 'UpdateExpression' || parent.type === 'ArrayPattern' || parent.type === 'RestElement';
  }
}

function member(use: Use, key: string): Use {
  if (!use.members.has(key)) use.members.set(key, newUse());
  return use.members.get(key)!;
}

const narrowed = new WeakMap<Use, Map<string, Use>>();

/** The use of an object of which only `key` is reached, and that as far as `use` does. */
export function useOfMember(key: string, use: Use): Use {
  const known = narrowed.get(use) ?? new Map<string, Use>();
  if (!known.has(key)) narrowed.set(use, known.set(key, { ...newUse(), members: new Map([[key, use]]) }));
  return known.get(key)!;
}

function destructuredKeys(node: AnyNode, parent: AnyNode): string[] | undefined {
  if (parent.type !== 'VariableDeclarator' || parent.init !== node || parent.id.type !== 'ObjectPattern') return;
  const keys = parent.id.properties.map((property) => (property.type === 'Property' ? staticKey(property) : undefined));
  return keys.includes(undefined) ? undefined : (keys as string[]);
}

/**
 * Adds to `use` what one mention of a variable, or of `this`, reaches.
 * Returns the keys that lead to an object which this mention evidently changes, if there is one.
 */
export function recordUse(use: Use, mention: AnyNode, parents: Parents): string[] | undefined {
  const path: string[] = [];
  let node = mention;
  let parent = parents.get(node)!;
  for (; ; node = parent, parent = parents.get(node)!) {
    if (parent.type === 'ChainExpression') continue;
    const key = parent.type === 'MemberExpression' && parent.object === node ? staticKey(parent) : undefined;
    if (key === undefined) break;
    path.push(key);
    use = member(use, key);
  }

  const keys = destructuredKeys(node, parent);
  if (keys) for (const key of keys) member(use, key).whole = true;
  else use.whole = true;

  if (parent.type === 'MemberExpression' && parent.object === node)
    return isWritten(parent, parents) ? path : undefined;
  if (path.length === 0) return undefined;
  const called = isCallee(node, parent);
  const assigned = isWritten(node, parents);
  use.called ||= called;
  use.assigned ||= assigned;
  return assigned || (called && MUTATORS.has(path.at(-1)!)) ? path.slice(0, -1) : undefined;
}
