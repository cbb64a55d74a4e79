// A URL's own `searchParams` must stay tied to it. Which those are shows only once everything has been seen, so each of the
// two is written with a blank, which is then filled with a number that they have in common.
import { Op } from '../pipe/tape.ts';
import type { Key } from './trail.ts';
import type { Writer } from './writer.ts';

export class Urls {
  readonly #writer: Writer;
  /** Where each one's blanks stand on the tape. */
  readonly #urls = new Map<URL, number>();
  readonly #params = new Map<object, number>();

  constructor(writer: Writer) {
    this.#writer = writer;
  }

  write(value: object, key: Key, kind: 'URL' | 'URLSearchParams', text: string): number {
    const writer = this.#writer;
    const id = writer.begin(value, key);
    const blanks = writer.tape.push(Op.Make, 'url', 4, kind, text, undefined, undefined) - 2;
    if (kind === 'URL') this.#urls.set(value as URL, blanks);
    else {
      // Its URL may come with a later call.
      writer.recorder?.giveUp(id);
      this.#params.set(value, blanks);
    }
    return id;
  }

  finish(): void {
    if (this.#params.size === 0) return;
    const { tape, options } = this.#writer;
    for (const [url, at] of this.#urls) {
      const paramsAt = this.#params.get(url.searchParams);
      if (paramsAt !== undefined)
        for (const blanks of [at, paramsAt]) [tape[blanks], tape[blanks + 1]] = [at, url.href];
    }
    for (const url of options.kept ? options.kept.urls.#urls.keys() : []) {
      if (this.#params.has(url.searchParams)) this.#writer.clash(options.kept!.ids.get(url)!);
    }
  }
}
