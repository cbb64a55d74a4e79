import type { KeptTape } from '../../pipe/messages.ts';
import type { Snapshot } from '../payload.ts';
import type { PooledWorker } from './pooled-worker.ts';

const MOST_TAPES = 4;

/** What a pool has run lately. A new spare gets ready for the same, so that the call after an expiry does not wait. */
export class RecentWork {
  readonly #tapes = new Map<number, { tape: KeptTape['ref']; isProgram: boolean }>();
  #lastId = 0;
  #locators: string[] = [];

  add({ parcel, program, baseline }: Snapshot): void {
    if (parcel.locators) this.#locators = parcel.locators;
    const tape = program?.kept ?? baseline;
    if (!tape || tape.id === this.#lastId) return;
    this.#lastId = tape.id;
    this.#tapes.set(tape.id, { tape: tape.ref, isProgram: program !== undefined });
    if (this.#tapes.size > MOST_TAPES) this.#tapes.delete(this.#tapes.keys().next().value!);
  }

  preload({ kept, channel }: PooledWorker): void {
    for (const { tape, isProgram } of this.#tapes.values()) {
      const alive = tape.deref();
      if (alive && isProgram) kept.sendProgram(alive);
      else if (alive) kept.sendBaseline(alive);
    }
    channel.post({ type: 'preload', locators: this.#locators });
  }
}
