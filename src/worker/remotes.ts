import { pack } from '../capture/pack.ts';
import type { Ledger } from '../pipe/ledger.ts';
import type { LogCalls } from '../pipe/loggers.ts';
import type { RemoteMessage } from '../pipe/messages.ts';
import { callRemote, forwarding, registerRemote } from '../pipe/remote.ts';
import { Unpacking } from '../rebuild/unpack.ts';
import { announceSize, type Channel } from './channel.ts';

/** The worker's ends of `remote()` stand-ins and of loggers. They speak through whichever call is running. */
export class Remotes {
  readonly #channel: Channel;
  readonly #running: () => { ledger: Ledger | undefined } | undefined;
  /** Only the stand-ins that the running call has used, since no answer comes after a call has ended. */
  readonly #waiting = new Map<number, (message: unknown) => void>();

  constructor(channel: Channel, running: () => { ledger: Ledger | undefined } | undefined) {
    this.#channel = channel;
    this.#running = running;
  }

  readonly remote = (id: number): object => {
    const { proxy, receive } = callRemote((message) => {
      const call = this.#running();
      if (!call) return;
      const options = { purpose: 'result', known: call.ledger, sharesMemory: this.#channel.sharesMemory } as const;
      const { tape, movable } = pack([message], () => ({ variable: 'remote call' }), options);
      this.#waiting.set(id, receive);
      announceSize(this.#channel, tape);
      this.#channel.send({ type: 'remote', id, tape }, movable);
    });
    registerRemote(proxy, forwarding(proxy));
    return proxy;
  };

  readonly log = (id: number, calls: LogCalls): void => {
    // As in a thrown error, a handle among the arguments becomes a note.
    const known = this.#running()?.ledger;
    const options = { purpose: 'error', known, sharesMemory: this.#channel.sharesMemory } as const;
    const { tape, movable } = pack([calls], () => ({ variable: 'log' }), options);
    announceSize(this.#channel, tape);
    this.#channel.send({ type: 'log', id, tape, isOfCall: known !== undefined }, movable);
  };

  receive({ id, tape }: RemoteMessage): void {
    const options = { known: this.#running()?.ledger, clockShift: this.#channel.clockShift };
    this.#waiting.get(id)?.(new Unpacking(tape, options).roots[0]);
  }

  endCall(): void {
    if (this.#waiting.size > 0) this.#waiting.clear();
  }
}
