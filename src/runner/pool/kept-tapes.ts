import type { KeptTape } from '../../pipe/messages.ts';
import type { Channel } from '../channels/channel.ts';

const MOST_BASELINES = 128;
const MOST_WEIGHT = 1_000_000;
/** Under `memoryMb`, baselines take about a tenth of the cap. */
const WEIGHT_A_MEGABYTE = 2000;

const collected = new FinalizationRegistry<{ keeper: WeakRef<KeptTapes>; id: number }>(({ keeper, id }) =>
  keeper.deref()?.forget(id),
);

/** Which programs and baselines one worker has. It forgets those that this side has let go of. */
export class KeptTapes {
  readonly #channel: Channel;
  readonly #mostWeight: number;
  /** A program has state of its own there, so it is never dropped to make room. */
  readonly #programs = new Set<number>();
  /** With their weights. The one that was used last is last. */
  readonly #baselines = new Map<number, number>();
  /** Those that `collected` knows of. */
  readonly #registered = new WeakSet<KeptTape>();
  #newest = 0;
  #weight = 0;

  constructor(channel: Channel, memoryMb = Infinity) {
    this.#channel = channel;
    this.#mostWeight = Math.min(MOST_WEIGHT, memoryMb * WEIGHT_A_MEGABYTE);
  }

  sendProgram(program: KeptTape): void {
    if (this.#programs.has(program.id)) return;
    this.#send('program', program);
    this.#programs.add(program.id);
  }

  sendBaseline(baseline: KeptTape): void {
    const { id, weight } = baseline;
    if (id === this.#newest) return;
    if (!this.#baselines.delete(id)) {
      for (const oldest of this.#baselines.keys()) {
        if (this.#baselines.size < MOST_BASELINES && this.#weight + weight <= this.#mostWeight) break;
        this.forget(oldest);
      }
      this.#send('baseline', baseline);
      this.#weight += weight;
    }
    this.#baselines.set((this.#newest = id), weight);
  }

  forget(id: number): void {
    this.#weight -= this.#baselines.get(id) ?? 0;
    if (this.#programs.delete(id) || this.#baselines.delete(id)) this.#channel.post({ type: 'forget', id });
  }

  close(): void {
    collected.unregister(this);
  }

  #send(type: 'program' | 'baseline', kept: KeptTape): void {
    this.#channel.post({ type, id: kept.id, tape: kept.tape });
    if (!this.#registered.has(kept)) collected.register(kept, { keeper: new WeakRef(this), id: kept.id }, this);
    this.#registered.add(kept);
  }
}
