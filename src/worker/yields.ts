// Runs a `timeoutEach` block's generator, and sends each value as it comes.
import { iteratorOf } from '../base/checks.ts';
import { pausingToLearn } from '../base/learning.ts';
import { now } from '../base/time.ts';
import { Control, COUNT_MASK, MOST_AHEAD, NO_MORE } from '../pipe/messages.ts';
import { takeTouch } from '../pipe/stand-in.ts';
import { packValue } from './answer.ts';
import { announceSize, type Channel } from './channel.ts';
import type { Installed } from './loader.ts';

const YIELDED = { variable: 'yielded value' };

export class Yields {
  readonly #installed: Installed;
  readonly #channel: Channel;
  readonly #pause: () => () => void;
  #count = 0;

  /** `pause` stops the block's clock, and gives the function that starts it again. */
  constructor(installed: Installed, channel: Channel, pause: () => () => void) {
    this.#installed = installed;
    this.#channel = channel;
    this.#pause = pause;
  }

  /** Gives what the generator returns, or a promise of that. */
  run(): unknown {
    const iterator = iteratorOf(this.#installed.block());
    if (Symbol.asyncIterator in iterator) return this.#runAsync(iterator);
    while (this.#awaitRoom()) {
      const { done, value } = iterator.next();
      if (done) return value;
      this.#send(value);
    }
    return this.#unwind(iterator);
  }

  async #runAsync(iterator: AsyncIterator<unknown>): Promise<unknown> {
    while (this.#awaitRoom()) {
      const { done, value } = await iterator.next();
      if (done) return value;
      this.#send(value);
    }
    return this.#unwind(iterator);
  }

  /** Within its grace a generator may still clean up. One whose reader has left is stopped as it is. */
  #unwind(iterator: Iterator<unknown> | AsyncIterator<unknown>): unknown {
    return Atomics.load(this.#channel.controls, Control.Taken) === NO_MORE ? undefined : iterator.return?.();
  }

  #send(value: unknown): void {
    // The block may have caught the error of a stand-in, but what it yields after that is void.
    const touched = takeTouch();
    if (touched) throw touched;
    const { tape, movable } = pausingToLearn(this.#pause, () =>
      packValue(value, YIELDED, this.#installed, this.#channel.sharesMemory),
    );
    announceSize(this.#channel, tape);
    this.#channel.yield(this.#count++, tape, movable, this.#pause);
  }

  /** Returns false if the reader has left, or the deadline has passed meanwhile. */
  #awaitRoom(): boolean {
    const channel = this.#channel;
    let resume: (() => void) | undefined;
    for (;;) {
      const taken = Atomics.load(channel.controls, Control.Taken);
      const hasRoom = ((this.#count - taken) & COUNT_MASK) < MOST_AHEAD;
      if (hasRoom || taken === NO_MORE || now() >= channel.endsAt) {
        resume?.();
        return hasRoom && taken !== NO_MORE;
      }
      resume ??= this.#pause();
      Atomics.wait(channel.controls, Control.Taken, taken, channel.endsAt - now());
    }
  }
}
