import type { Program, Payload } from '../payload.ts';
import type { PooledWorker } from './pooled-worker.ts';

const MOST_PROGRAMS = 4;

/** What a pool has run lately. A new spare gets ready for the same, so that the call after an expiry does not wait. */
export class RecentWork {
  readonly #programs: WeakRef<Program>[] = [];
  readonly #ids: number[] = [];
  #locators: string[] = [];

  add({ program }: Payload, locators: string[] | undefined): void {
    if (locators) this.#locators = locators;
    if (!program || this.#ids.includes(program.id)) return;
    this.#programs.push(new WeakRef(program));
    if (this.#ids.push(program.id) <= MOST_PROGRAMS) return;
    this.#programs.shift();
    this.#ids.shift();
  }

  preload(worker: PooledWorker): void {
    for (const program of this.#programs) worker.prepare(program.deref(), undefined, undefined);
    worker.channel.post({ type: 'preload', locators: this.#locators });
  }
}
