// Functions and classes that cross as source. The variables that they name follow in variables.ts.
import { membersOf } from '../closures/cells.ts';
import type { Closure } from '../closures/closure.ts';
import { fieldKeysOf } from '../closures/field-keys.ts';
import { findHomeClass, findHomeObject } from '../closures/homes.ts';
import { siteOf } from '../closures/sites.ts';
import { inspectorRefusal } from '../inspect/session.ts';
import { importedBy } from '../packages/imported.ts';
import { packageOfScript } from '../packages/packages.ts';
import { referenceTo } from '../packages/references.ts';
import { Op } from '../pipe/tape.ts';
import { PackageState } from '../survey/package-state.ts';
import { placeOfMember, type ClassSyntax } from '../syntax/classes.ts';
import { checkEntry } from './entry.ts';
import { writeFunctionProperties } from './function-properties.ts';
import { writeStaticFields } from './private-members.ts';
import { setPrototype, writeProperties } from './properties.ts';
import { copyWholePackage } from './reference-writer.ts';
import { refuse } from './refuse.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

export function writeMember(writer: Writer, fn: object, key: Key, member: unknown[]): void {
  const id = writer.make(fn, key, 'member', member);
  writer.later(id, () => writeFunctionProperties(writer, id));
  writer.anchor(fn);
}

function involvePackages(writer: Writer, { site }: Closure): void {
  writer.packageStates.noteCode(site);
  for (const script of inspectorRefusal() ? [] : importedBy(site)) {
    const owner = packageOfScript(script);
    const index = owner && writer.survey(owner, script);
    if (index instanceof PackageState) writer.packageStates.involve(index);
  }
}

export function writeSourceFunction(writer: Writer, closure: Closure, key: Key): void {
  const { fn, site, usesOuterThis } = closure;
  const { syntax } = site;
  const cannot = (what: string, advice: string): void => refuse(writer, fn, key, what, advice);
  if (!syntax)
    return cannot('an arrow function that uses new.target or super()', 'Put what it needs in a variable first.');
  if (syntax.usesEval) {
    return cannot(
      'a function that calls eval(), and so may use any variable',
      'Write (0, eval)(code), or use new Function().',
    );
  }
  const fieldKeys = syntax.class ? fieldKeysOf(fn, syntax.class) : [];
  if (!fieldKeys) {
    return cannot('a class with a computed field name', 'Assign that field in the constructor.');
  }
  const receiver = usesOuterThis && !inspectorRefusal() ? closure.readReceiver() : undefined;
  if (usesOuterThis && !receiver) {
    // It may be readable another time.
    writer.recorder?.giveUp(writer.begin(fn, key));
    return cannot('an arrow function whose `this` cannot be read', 'Write const self = this, and use self.');
  }

  let homeClass: object | undefined;
  let home: object | undefined;
  if (syntax.usesSuper || syntax.foreignPrivateNames.length > 0) {
    const near = [receiver?.value, writer.values[writer.holder]];
    homeClass = findHomeClass(closure, [...near, ...writer.variables.copiedFunctions()]);
    if (homeClass && referenceTo(homeClass)) copyWholePackage(writer, site);
    const place =
      homeClass &&
      (membersOf(homeClass).get(fn) ?? placeOfMember(siteOf(homeClass)!.syntax!.class!, site.source, false));
    if (place) return writeMember(writer, fn, key, [homeClass, ...place]);
    home = homeClass
      ? typeof receiver?.value === 'function'
        ? homeClass
        : Reflect.get(homeClass, 'prototype')
      : findHomeObject(site, near);
    if (!home || (!homeClass && syntax.foreignPrivateNames.length > 0)) {
      return cannot(
        'a function that uses super or a #private name, away from its class',
        'Call it as a method of its object.',
      );
    }
  }

  const id = writer.begin(fn, key);
  writer.trail.locate(id, site);
  const recipeAt = writer.tape.push(Op.Make, 'function', 3 + fieldKeys.length, undefined) - 1;
  const copied = writer.variables.add(closure, id, recipeAt, receiver?.value === fn);
  // Evaluating a class makes its methods, which then need no copies of their own.
  if (syntax.class) for (const [method, place] of membersOf(fn)) writer.variables.members.set(method, [fn, ...place]);
  writer.within(id, () => {
    writer.write(receiver?.value, { variable: 'this' }, syntax.thisUse);
    writer.write(syntax.foreignPrivateNames.length > 0 ? homeClass : undefined);
    for (const fieldKey of fieldKeys) writer.write(fieldKey);
  });
  writer.requires.usesEnvironment ||= syntax.usesImport;
  writer.anchor(fn);

  writer.later(id, () => {
    const { entry } = writer.options;
    if (fn === entry?.fn && !entry.mayAssign) checkEntry(writer, closure, receiver?.value);
    for (const free of syntax.free) writer.variables.bind(copied, free);
    if (writer.options.purpose === 'call' && !writer.options.packageState) involvePackages(writer, closure);
    if (syntax.usesSuper) {
      writer.step('home', id, 1);
      writer.write(Object.getPrototypeOf(home));
      writer.recorder?.watch(id, () => [Object.getPrototypeOf(home)]);
    }
    if (syntax.class) writeClass(writer, fn, id, syntax.class);
    if (writer.recorder && writer.variables.isMassProduced(closure)) writer.recorder.overlook(id);
    writeFunctionProperties(writer, id);
  });
}

function fillPrototype(writer: Writer, id: number): void {
  const prototype = writer.values[id] as object;
  writer.recorder?.contents(id, fillPrototype);
  writeProperties(writer, id, prototype, Reflect.ownKeys(prototype));
}

function writeClass(writer: Writer, type: object, id: number, { staticPrivateFields }: ClassSyntax): void {
  if (staticPrivateFields.length > 0) writeStaticFields(writer, id, type);
  const prototype = Reflect.get(type, 'prototype') as object;
  writer.write(prototype, 'prototype');
  const prototypeId = writer.ids.get(prototype)!;
  setPrototype(writer, prototypeId, Object.getPrototypeOf(prototype) as object | null);
  writer.later(prototypeId, () => fillPrototype(writer, prototypeId));
}
