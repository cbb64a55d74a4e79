import { MOST_UNREAD } from '../../pipe/mailbox.ts';
import type { Output } from '../../pipe/messages.ts';

/** Gathers a worker's output, so that a burst of lines is one write. */
export class OutputRelay {
  #pending: Output | undefined;
  readonly #holdBack: (until: (resume: () => void) => void) => void;

  /** `holdBack` is called when the stream is not keeping up. It is given a way to learn when it has. */
  constructor(holdBack: (until: (resume: () => void) => void) => void) {
    this.#holdBack = holdBack;
  }

  add(output: Output): void {
    const pending = this.#pending;
    if (pending?.stream === output.stream && typeof pending.data === 'string' && typeof output.data === 'string') {
      pending.data += output.data;
      return;
    }
    this.flush();
    this.#pending = output;
  }

  flush(): void {
    const pending = this.#pending;
    if (!pending) return;
    this.#pending = undefined;
    const stream = process[pending.stream];
    stream.write(pending.data);
    if (stream.writableLength > MOST_UNREAD) this.#holdBack((resume) => stream.write('', resume));
  }
}
