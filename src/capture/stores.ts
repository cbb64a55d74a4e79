// An `AsyncLocalStorage` that a block can reach has, in the block, a copy of the store that it has at the call.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { Op } from '../pipe/tape.ts';
import { NO_HOLDER } from './trail.ts';
import type { Writer } from './writer.ts';

const STORE = { variable: 'getStore()' };

export class Stores {
  readonly #writer: Writer;

  constructor(writer: Writer) {
    this.#writer = writer;
  }

  follow(storage: AsyncLocalStorage<unknown>): void {
    const writer = this.#writer;
    const followed = (writer.requires.storages ??= new Set());
    if (followed.has(storage)) return;
    followed.add(storage);
    // A tape that outlasts its call leaves the store to each call's own.
    const store = writer.recorder || writer.options.entry?.mayAssign ? undefined : storage.getStore();
    if (store === undefined) return;
    writer.later(NO_HOLDER, () => {
      writer.tape.push(Op.Step, 'store', 2);
      writer.write(storage);
      writer.write(store, STORE);
    });
  }
}
