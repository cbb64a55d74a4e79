// Evaluating a class runs code: its `extends` clause, computed keys and static initialisers. That has happened once
// already, so the copy is stripped of them and gets their results as data.
import type { AnyNode, ClassExpression, MethodDefinition, PropertyDefinition } from 'acorn';
import { insert, replace, RUNTIME, type Edit } from './edits.ts';
import { isFunctionNode, walk } from './parse.ts';
import { staticKey } from './use.ts';

/** Where a method of the stripped class is found: on the class or its prototype, its key, and its part of the descriptor. */
export type MemberPlace = [isStatic: boolean, key: string, part: 'value' | 'get' | 'set'];

export interface ClassSyntax {
  derived: boolean;
  /** Methods and accessors, by their source. A static one and an instance's may have the same. */
  members: Map<string, MemberPlace[]>;
  privateNames: Set<string>;
  privateFields: string[];
  staticPrivateFields: string[];
  /** Whether instances have private members, which only the constructor can give. */
  branded: boolean;
  /** Whether the constructor could do more than set fields. */
  constructorActs: boolean;
  /** For each computed field key, the variable and the keys that give it; `undefined` if it is any other expression. */
  fieldKeys: (string[] | undefined)[];
  /** The keys of its other public fields; or `undefined`, if giving an object its fields could have any other effect. */
  plainFieldKeys: string[] | undefined;
}

export function placeOfMember({ members }: ClassSyntax, source: string, isStatic: boolean): MemberPlace | undefined {
  const places = members.get(source);
  return places?.findLast(([each]) => each === isStatic) ?? places?.[0];
}

/** Reads and writes a class's private fields, by name. */
export type Fields = Record<string, { get(target: object): unknown; set(target: object, value: unknown): void }>;

/** Gives `Fields`, where it is evaluated within the class. */
export const fieldsExpression = (names: string[]): string =>
  `({${names.map((name) => `"${name}":{get:o=>o.${name},set(o,v){o.${name}=v}}`).join()}})`;

function pathOf(node: AnyNode): string[] | undefined {
  if (node.type === 'Identifier') return [node.name];
  if (node.type !== 'MemberExpression') return undefined;
  const head = pathOf(node.object);
  const key = staticKey(node);
  return head && key !== undefined ? [...head, key] : undefined;
}

function isInert(root: AnyNode): boolean {
  let acts = false;
  walk(root, (node, ancestors) => {
    const makesCollection =
      node.type === 'NewExpression' && /^(Weak)?(Map|Set)$|^Date$/.test(pathOf(node.callee)?.join() ?? '');
    const isAction =
      /^(Call|New|Update|Assignment|TaggedTemplate|Class)Expression$/.test(node.type) && !makesCollection;
    acts ||= isAction && !ancestors.some(isFunctionNode);
  });
  return !acts;
}

function onlySetsFields({ value }: MethodDefinition): boolean {
  const params = new Set(
    value.params
      .map((param) => (param.type === 'AssignmentPattern' ? param.left : param))
      .flatMap((param) => pathOf(param) ?? []),
  );
  const isPlain = (node: AnyNode): boolean =>
    node.type === 'Literal' || (node.type === 'Identifier' && params.has(node.name));
  return value.body.body.every((statement) => {
    if (statement.type !== 'ExpressionStatement' || statement.expression.type !== 'AssignmentExpression') return false;
    const { left, right } = statement.expression;
    return left.type === 'MemberExpression' && left.property.type === 'PrivateIdentifier' && isPlain(right);
  });
}

/** Cuts the parts that must not run again out of `node`, and adds to `edits` the same cuts in the text. */
export function stripClass(node: ClassExpression, text: string, edits: Edit[]): ClassSyntax {
  const syntax: ClassSyntax = {
    derived: Boolean(node.superClass),
    members: new Map(),
    privateNames: new Set(),
    privateFields: [],
    staticPrivateFields: [],
    branded: false,
    constructorActs: false,
    fieldKeys: [],
    plainFieldKeys: [],
  };
  if (node.superClass) edits.push(replace(text, node.superClass, `(${RUNTIME}.Base)`));
  node.superClass = null;

  const stripMethod = (method: MethodDefinition, index: number): void => {
    const key = method.computed ? `[${index}]` : staticKey(method)!;
    const source = text.slice(method.start, method.end);
    const part = method.kind === 'get' || method.kind === 'set' ? method.kind : 'value';
    const own = method.static ? source.replace(/^static\s*/, '') : source;
    syntax.members.set(own, [...(syntax.members.get(own) ?? []), [method.static, key, part]]);
    if (method.computed) edits.push(replace(text, method.key, `"${key}"`));
    method.computed = false;
  };
  const stripField = (field: PropertyDefinition): void => {
    if (field.value && !isInert(field.value)) syntax.plainFieldKeys = undefined;
    const key = staticKey(field);
    if (key !== undefined) syntax.plainFieldKeys?.push(key);
    if (field.computed && field.key.type !== 'Literal') {
      edits.push(replace(text, field.key, `${RUNTIME}.keys[${syntax.fieldKeys.push(pathOf(field.key)) - 1}]`));
      field.computed = false;
    }
  };

  const fields: PropertyDefinition[] = [];
  let constructor: MethodDefinition | undefined;
  node.body.body = node.body.body.filter((member, index) => {
    const name = 'key' in member && member.key.type === 'PrivateIdentifier' ? `#${member.key.name}` : undefined;
    if (name) syntax.privateNames.add(name);
    if (member.type === 'StaticBlock' || (member.type === 'PropertyDefinition' && member.static)) {
      if (name) syntax.staticPrivateFields.push(name);
      edits.push(replace(text, member, name ? `;static ${name};` : ';'));
      return false;
    }
    if (name && !member.static) syntax.branded = true;
    if (member.type === 'PropertyDefinition') {
      if (name) syntax.privateFields.push(name);
      stripField(member);
      fields.push(member);
    } else if (member.kind === 'constructor') constructor = member;
    else if (!name) stripMethod(member, index);
    return true;
  });

  if (constructor) syntax.constructorActs = !onlySetsFields(constructor);
  if (syntax.branded) {
    // While `branding` is set, the constructor gives an object its private members and does nothing else.
    for (const { value } of fields) {
      if (!value || value.type === 'Literal' || isFunctionNode(value)) continue;
      edits.push(insert(value.start, `${RUNTIME}.branding?void 0:(`), insert(value.end, ')'));
    }
    const leave = syntax.derived ? 'return void super();' : 'return;';
    if (constructor) edits.push(insert(constructor.value.body.start + 1, `if(${RUNTIME}.branding)${leave}`));
  }
  if (syntax.privateNames.size > 0) {
    const fields = fieldsExpression([...syntax.privateFields, ...syntax.staticPrivateFields]);
    const opening = `${RUNTIME}.fields=${fields};${RUNTIME}.evaluate=${RUNTIME}=>eval(${RUNTIME})`;
    edits.push(insert(node.end - 1, `;static{${opening}}`));
  }
  return syntax;
}

/** The private names that `root` uses and that a class around it declares. */
export function foreignPrivateNames(root: AnyNode, own: ReadonlySet<string> | undefined): string[] {
  const names = new Set<string>();
  walk(root, (node, ancestors) => {
    const id = node.type === 'MemberExpression' ? node.property : node.type === 'BinaryExpression' ? node.left : node;
    if (id.type !== 'PrivateIdentifier' || own?.has(`#${id.name}`)) return;
    const declares = (ancestor: AnyNode): boolean =>
      ancestor.type === 'ClassBody' &&
      ancestor.body.some(
        (member) => 'key' in member && member.key.type === 'PrivateIdentifier' && member.key.name === id.name,
      );
    if (!ancestors.some(declares)) names.add(`#${id.name}`);
  });
  return [...names];
}
