// A weak collection cannot be listed, and need not be: only an entry whose key has crossed can ever be read.
import { readWeakEntries, weakEntryReader } from '../base/weak-collections.ts';
import { locatorFor } from '../packages/locators.ts';
import { locatorOf, referenceTo } from '../packages/references.ts';
import { Op } from '../pipe/tape.ts';
import { NOTHING } from '../syntax/use.ts';
import type { Writer } from './writer.ts';

export class WeakEntries {
  readonly #writer: Writer;
  /** For each collection, how many of the tape's values have been looked for in it. */
  readonly #checked = new Map<object, number>();

  constructor(writer: Writer) {
    this.#writer = writer;
  }

  get followed(): Iterable<object> {
    return this.#checked.keys();
  }

  /** What it holds for any object on the tape will be written too. */
  follow(collection: object): void {
    if (this.#checked.has(collection)) return;
    const writer = this.#writer;
    const { kept } = writer.options;
    this.#checked.set(collection, 0);
    // The other side must undo the entries that a block adds for kept objects.
    if (writer.recorder) {
      writer.later(writer.holder, () => {
        writer.tape.push(Op.Step, 'watchWeak', 1);
        // Whatever this way leads to there, watching it does no harm. To vouch for the way could take a parse of its file.
        writer.write(writer.ids.has(collection) ? collection : JSON.stringify(locatorOf(referenceTo(collection)!)));
      });
    }
    if (!kept || kept.weakEntries.#checked.has(collection)) return;
    writer.later(writer.holder, () => {
      const entries = readWeakEntries(collection, kept.values);
      for (let at = 0; at < entries.length; at += 2) {
        // An entry in a package's own collection would outlast the call.
        if (locatorFor(collection, writer.copiedPackages)) writer.clash(kept.ids.get(entries[at])!);
        else writer.write(entries[at], undefined, NOTHING);
      }
    });
  }

  /** Returns whether there was anything to write. */
  write(): boolean {
    const writer = this.#writer;
    const { kept } = writer.options;
    const before = writer.tape.length;
    for (const [collection, checked] of this.#checked) {
      const entries = readWeakEntries(collection, writer.values.slice(checked));
      this.#checked.set(collection, writer.values.length);
      for (let at = 0; at < entries.length; at += 2) {
        if (kept?.ids.has(entries[at]) && kept.weakEntries.#checked.has(collection)) continue;
        writer.step('weakEntry', (writer.holder = writer.ids.get(entries[at])!), 2);
        writer.write(collection);
        writer.write(entries[at + 1]);
      }
    }
    return writer.tape.length > before;
  }

  finish(): void {
    const { recorder, ids } = this.#writer;
    if (!recorder) return;
    const keys = recorder.weakKeys();
    for (const collection of this.followed) recorder.watch(ids.get(collection) ?? 0, weakEntryReader(collection, keys));
  }
}
