import { fieldWatcher } from '../closures/cells.ts';
import { readPrivateFields } from '../inspect/internals.ts';
import type { Lineage } from '../packages/lineage.ts';
import type { TapeWriter } from './writer.ts';

type Field = [name: string, value: unknown];

function writeFields(writer: TapeWriter, id: number, type: object, fields: Field[]): void {
  writer.step('privateFields', id, 2 + fields.length);
  writer.write(type);
  writer.write(fields.map(([name]) => name).join());
  for (const [name, value] of fields) writer.write(value, name);
}

/** `read` gives the fields that `type` declares, as they are when it is called. */
function writeWatchedFields(writer: TapeWriter, id: number, type: object, fields: Field[], read: () => Field[]): void {
  if (fields.length === 0) return;
  writeFields(writer, id, type, fields);
  if (!writer.recorder) return;
  const names = fields.map(([name]) => name);
  const watcher = fieldWatcher(writer.values[id] as object, type, names);
  writer.recorder.watch(id, watcher, (later, laterId) => writeFields(later, laterId, type, read()));
}

/** Two classes may each declare a field of one name. The inspector lists the base's first. */
function fieldsByClass(classes: Lineage['branded'], fields: Field[]): Field[][] {
  const take = (name: string): Field =>
    fields.splice(
      fields.findIndex(([found]) => found === name),
      1,
    )[0]!;
  return classes.map(({ syntax }) => syntax.privateFields.map(take));
}

export function writePrivateMembers(
  writer: TapeWriter,
  id: number,
  classes: Lineage['branded'],
  fields: Field[],
): void {
  const target = writer.values[id] as object;
  writer.later(id, () => {
    for (const [index, own] of fieldsByClass(classes, fields).entries()) {
      const { type, syntax } = classes[index]!;
      if (syntax.derived) {
        writer.step('brand', id, 1);
        writer.write(type);
      }
      writeWatchedFields(writer, id, type, own, () => fieldsByClass(classes, readPrivateFields(target))[index]!);
    }
  });
}

export function writeStaticFields(writer: TapeWriter, id: number, type: object): void {
  writeWatchedFields(writer, id, type, readPrivateFields(type), () => readPrivateFields(type));
}
