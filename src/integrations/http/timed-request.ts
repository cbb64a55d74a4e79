import { Context } from '../../base/time.ts';
import type { IncomingMessage } from 'node:http';
import { chores, type Alarm } from '../../base/alarms.ts';
import { events } from '../../base/events.ts';
import { Deadline, shield } from '../../index.ts';
import { readArrival, readId, type Arrival } from './arrival.ts';
import { hops } from './deadline-header.ts';
import { TIMED, type RequestInfo } from './info.ts';
import { refuse, type Exchange } from './refusal.ts';
import { ResponseGate } from './response-gate.ts';
import type { Settings } from './settings.ts';
import { watch } from './watch.ts';

const HEARTBEAT_MS = 1000;
const REMAINING_HEADER = 'X-TIMEx-Remaining-Ms';

const toMs = (seconds: number | undefined): number | undefined => (seconds === undefined ? undefined : seconds * 1000);

/** One request's life: `ready`, `active`, then `completed` or `timed_out`; or `expired` at once. */
export class TimedRequest {
  readonly #exchange: Exchange;
  readonly #settings: Settings;
  readonly #arrival: Arrival;
  readonly #gate: ResponseGate;
  /** The deadline's own `elapsed` starts again at each `reset`. */
  readonly #stopwatch = Deadline.in(Infinity);
  #state: RequestInfo['state'] = 'ready';
  #serviceLimit: number | false;
  #deadline!: Deadline;
  #id: string | undefined;
  #served: number | undefined;
  #heartbeat: Alarm | undefined;
  #unwatch: (() => void) | undefined;

  static of(request: IncomingMessage): TimedRequest | undefined {
    return Reflect.get(request, TIMED);
  }

  constructor(exchange: Exchange, settings: Settings, serviceLimit: number | false) {
    this.#exchange = exchange;
    this.#settings = settings;
    this.#serviceLimit = serviceLimit;
    this.#arrival = readArrival(exchange.request.headers, settings);
    this.#gate = new ResponseGate(exchange.response, {
      beforeSend: () => this.#beforeSend(),
      afterEnd: () => this.complete(),
    });
    Object.defineProperty(exchange.request, TIMED, { value: this });
  }

  get info(): RequestInfo {
    const limit = this.#limit;
    return {
      id: (this.#id ??= readId(this.#exchange.request.headers)),
      wait: this.#arrival.wait,
      timeout: limit === Infinity ? undefined : limit,
      service: this.#state === 'expired' ? undefined : (this.#served ?? this.#stopwatch.elapsed),
      state: this.#state,
    };
  }

  /** Calls `handle` under the request's deadline, unless the request is turned away. */
  serve(handle: () => void): void {
    const outer = Deadline.current;
    // A shield, because whatever deadline the connection was opened under is not this request's.
    shield(this.#limit, (deadline) => {
      this.#deadline = deadline;
      if (deadline.expired) return this.#runOut('expired');
      hops().run(this.#arrival.hop, () => {
        this.#carryIntoBodyEvents(outer);
        this.#begin();
        handle();
      });
    });
  }

  /** Whether the time has run out. If so, the request has been answered, even where the alarm has yet to ring. */
  checkExpiry(): boolean {
    if (this.#state === 'active' && this.#deadline.expired) {
      if (this.#exchange.response.writableEnded) this.complete();
      else this.#runOut('timed_out');
    }
    return this.#state === 'timed_out' || this.#deadline.expired;
  }

  /** Counts from the request's start. Returns whether there is time to go on. */
  replaceLimit(serviceLimit: number | false): boolean {
    if (this.checkExpiry()) return false;
    if (this.#exchange.response.writableEnded) return true;
    this.#serviceLimit = serviceLimit;
    this.#deadline.reset(Math.max(0, this.#limit - this.#stopwatch.elapsed));
    return !this.checkExpiry();
  }

  shortenLimit(serviceLimit: number | false): boolean {
    const isShorter = serviceLimit !== false && (this.#serviceLimit === false || serviceLimit < this.#serviceLimit);
    return isShorter ? this.replaceLimit(serviceLimit) : !this.checkExpiry();
  }

  /** The handler has answered. What it does afterwards, and what inherited its context, is no longer the request's. */
  complete(): void {
    if (this.#state === 'active') {
      this.#deadline.reset(null);
      this.#end('completed');
    } else if (this.#state === 'completed' && !this.#deadline.expired) {
      // The client had left first.
      this.#deadline.reset(null);
    }
  }

  get #limit(): number {
    return this.#arrival.limitFor(this.#serviceLimit);
  }

  #begin(): void {
    const { request, response } = this.#exchange;
    this.#publish();
    this.#state = 'active';
    this.#beat();
    this.#unwatch = watch(this.#deadline, () => this.checkExpiry());
    response.on('close', this.#onClose);
    if (response.destroyed || request.socket?.destroyed) this.#onClose();
  }

  /** The client has left. Work that is under way keeps its deadline, but nobody waits for a 503. */
  readonly #onClose = (): void => {
    if (this.#exchange.response.writableEnded) this.complete();
    else if (!this.checkExpiry()) this.#end('completed');
  };

  #beat(): void {
    this.#heartbeat = chores.after(HEARTBEAT_MS, () => this.#beat());
    this.#publish();
  }

  /** The parser emits `data` and `end` in the connection's context, where the handler's listeners would have no deadline. */
  #carryIntoBodyEvents(outer: Deadline | undefined): void {
    const { request } = this.#exchange;
    const context = new Context();
    const emit = request.emit as (...args: unknown[]) => boolean;
    request.emit = (...args: unknown[]): boolean => {
      const current = Deadline.current;
      const isLost = current === undefined || current === outer;
      return isLost ? context.runInAsyncScope(emit, request, ...args) : emit.apply(request, args);
    };
  }

  /** A handler can learn of the expiry before the alarm rings, and its 500 must not beat the 503. */
  #beforeSend(): void {
    const { response } = this.#exchange;
    if (this.#state !== 'active' || this.checkExpiry()) return;
    if (!this.#settings.exposeRemaining || response.headersSent) return;
    const { remainingMs } = this.#deadline;
    if (remainingMs < Infinity) response.setHeader(REMAINING_HEADER, Math.floor(remainingMs));
  }

  #runOut(state: 'expired' | 'timed_out'): void {
    const { response } = this.#exchange;
    this.#end(state);
    if (this.#settings.exposeRemaining && !response.headersSent) response.setHeader(REMAINING_HEADER, 0);
    this.#gate.shut(this.#deadline.signal.reason);
    // Otherwise any client could have the process replaced, by sending a short deadline.
    const hadFullLimit = state === 'timed_out' && this.#limit === this.#serviceLimit;
    if (hadFullLimit && this.#settings.countExpiry()) {
      const terminate = (): void => void process.kill(process.pid, 'SIGTERM');
      if (response.destroyed) terminate();
      else response.once('close', terminate);
    }
    refuse(this.#exchange, this.#gate, this.info);
  }

  #end(state: RequestInfo['state']): void {
    this.#state = state;
    this.#served = this.#stopwatch.elapsed;
    this.#unwatch?.();
    chores.cancel(this.#heartbeat);
    this.#exchange.response.off('close', this.#onClose);
    this.#publish();
  }

  #publish(): void {
    if (!events.hasSubscribers) return;
    const { id, state, wait, timeout, service } = this.info;
    const times = { waitMs: toMs(wait), timeoutMs: toMs(timeout), serviceMs: toMs(service) };
    // A listener that ships its logs over HTTP must not be refused by the deadline that it reports on.
    shield(null, () => events.publish({ type: 'request', state, id, ...times }));
  }
}
