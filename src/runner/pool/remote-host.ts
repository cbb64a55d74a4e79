import { cleanWorkerStack } from '../../base/stacks.ts';
import { Context } from '../../base/time.ts';
import { pack, type Parcel } from '../../capture/pack.ts';
import type { Ledger } from '../../pipe/ledger.ts';
import { log, type LogCalls } from '../../pipe/loggers.ts';
import type { LogMessage, RemoteMessage } from '../../pipe/messages.ts';
import { serveRemote } from '../../pipe/remote.ts';
import { Unpacking } from '../../rebuild/unpack.ts';
import type { Channel } from '../channels/channel.ts';

export function deliverLog({ id, tape }: LogMessage, { clockShift }: Channel, known?: Ledger): void {
  log(id, new Unpacking(tape, { known, clockShift, restack: cleanWorkerStack }).roots[0] as LogCalls);
}

/** Answers one call's use of `remote()` stand-ins and loggers, in the async context of that call. */
export class RemoteHost {
  readonly #context = new Context();
  readonly #targets: Map<number, object>;
  readonly #ledger: Ledger | undefined;
  readonly #sharesMemory: boolean;
  readonly #servers = new Map<number, (message: unknown) => void>();
  #channel: Channel | undefined;

  constructor(parcel: Parcel, program: Parcel | undefined, sharesMemory: boolean) {
    this.#targets = new Map([...(program?.remotes ?? []), ...(parcel.remotes ?? [])]);
    this.#ledger = parcel.ledger;
    this.#sharesMemory = sharesMemory;
  }

  receive({ id, tape }: RemoteMessage, channel: Channel): void {
    const target = this.#targets.get(id);
    if (!target) throw new TypeError('a remote() was used by a call that was not given it; pass it to each call');
    this.#channel = channel;
    if (!this.#servers.has(id))
      this.#servers.set(
        id,
        serveRemote(target, (message) => this.#answer(id, message)),
      );
    const [message] = new Unpacking(tape, { known: this.#ledger, clockShift: channel.clockShift }).roots;
    this.#context.runInAsyncScope(this.#servers.get(id)!, undefined, message);
  }

  log(message: LogMessage, channel: Channel): void {
    this.#context.runInAsyncScope(() => deliverLog(message, channel, this.#ledger));
  }

  close(): void {
    this.#channel = undefined;
  }

  #answer(id: number, message: unknown): void {
    if (!this.#channel) return;
    const options = {
      purpose: 'call',
      known: this.#ledger,
      sharesMemory: this.#sharesMemory,
      packageState: 'none',
    } as const;
    const { tape, movable } = pack([message], () => ({ variable: 'remote result' }), options);
    this.#channel.post({ type: 'remote', id, tape }, movable);
  }
}
