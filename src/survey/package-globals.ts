// The globals that a package keeps state in, or reads a setting from.
import { addedGlobals } from '../packages/builtins.ts';
import { textOf } from './package-files.ts';
import type { Picture } from './picture.ts';

/** A name that no package would have in its text by chance. */
const DISTINCTIVE = /^[_$]|^.{16}/;

function isNamedIn(text: string, key: string | symbol): boolean {
  const name = typeof key === 'string' ? key : (Symbol.keyFor(key) ?? '');
  if (name === '' || !text.includes(name)) return false;
  if (typeof key === 'symbol' || DISTINCTIVE.test(name)) return true;
  return /^\w+$/.test(name) && new RegExp(String.raw`\bglobal(?:This)?\??\.${name}\b`).test(text);
}

export class PackageGlobals {
  readonly #files: string[];
  readonly #verdicts = new Map<string | symbol, boolean>();
  #last: { all: unknown; named: (string | symbol)[] } | undefined;

  constructor({ filesWithGlobals }: Picture) {
    this.#files = filesWithGlobals;
  }

  /** Those of the added globals that the package's files name. */
  list(): (string | symbol)[] {
    if (this.#files.length === 0) return [];
    const all = addedGlobals();
    if (this.#last?.all === all) return this.#last.named;
    const unjudged = all.filter((key) => !this.#verdicts.has(key));
    const texts = unjudged.length > 0 ? this.#files.map(textOf) : [];
    for (const key of unjudged)
      this.#verdicts.set(
        key,
        texts.some((text) => isNamedIn(text, key)),
      );
    return (this.#last = { all, named: all.filter((key) => this.#verdicts.get(key)) }).named;
  }
}
