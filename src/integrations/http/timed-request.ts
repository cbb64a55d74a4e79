import { Context } from '../../base/time.ts';
import type { IncomingMessage } from 'node:http';
import { chores, type Alarm } from '../../base/alarms.ts';
import { events } from '../../base/events.ts';
import { Deadline, shield } from '../../index.ts';
import { readArrival, readId, type Arrival } from './arrival.ts';
import { hops } from './deadline-header.ts';
import { TIMED, type RequestInfo } from './info.ts';
import { refuse, type Exchange } from './refusal.ts';
import { failLostBody, isUploading, whenUploaded } from './request-body.ts';
import { ResponseGate } from './response-gate.ts';
import type { Settings } from './settings.ts';
import { hasUpgraded, watchUpgrade } from './upgrade.ts';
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
  /** Seconds until the whole body had arrived. Measured only where a limit is counted from then. */
  #uploadTime = 0;
  #deadline!: Deadline;
  #context!: Context;
  /** The limit has ended for good. `completed` does not say so, since a client that leaves does not end it. */
  #isLifted = false;
  #id: string | undefined;
  #served: number | undefined;
  #heartbeat: Alarm | undefined;
  #unwatch: (() => void) | undefined;
  #unwatchUpgrade: (() => void) | undefined;

  static of(request: IncomingMessage): TimedRequest | undefined {
    return Reflect.get(request, TIMED);
  }

  constructor(exchange: Exchange, settings: Settings, serviceLimit: number | false) {
    this.#exchange = exchange;
    this.#settings = settings;
    this.#serviceLimit = serviceLimit;
    this.#arrival = readArrival(exchange.request, settings);
    if (this.#arrival.afterUpload < Infinity && isUploading(exchange.request)) this.#uploadTime = Infinity;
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

  /** Calls `handle` under the request's deadline and gives its result, unless the request is turned away. */
  serve<T>(handle: () => T): T | undefined {
    const outer = Deadline.current;
    // Not returned through the shield: the request's work ends with its response, and not with a handler's promise.
    let result: T | undefined;
    // A shield, because whatever deadline the connection was opened under is not this request's.
    shield(this.#limit, (deadline) => {
      this.#deadline = deadline;
      if (deadline.expired) return this.#runOut('expired');
      hops().run(this.#arrival.hop, () => {
        this.#context = new Context();
        this.#carryIntoBodyEvents(outer);
        this.#begin();
        result = handle();
      });
    });
    return result;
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
    if (this.#isLifted || this.#exchange.response.writableEnded) return true;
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
    const clientHasLeft = this.#state === 'completed' && !this.#deadline.expired;
    if (this.#state !== 'active' && !clientHasLeft) return;
    this.#isLifted = true;
    this.#deadline.reset(null);
    if (this.#state === 'active') this.#end('completed');
  }

  get #limit(): number {
    return this.#arrival.limitFor(this.#serviceLimit, this.#uploadTime);
  }

  #begin(): void {
    const { request, response } = this.#exchange;
    this.#publish();
    this.#state = 'active';
    this.#beat();
    this.#unwatch = watch(this.#deadline, () => this.checkExpiry());
    response.on('close', this.#onClose);
    this.#unwatchUpgrade = watchUpgrade(request, () => this.checkExpiry() || this.complete());
    if (this.#uploadTime === Infinity) whenUploaded(request, () => this.#endUpload());
    if (hasUpgraded(request)) this.complete();
    else if (response.destroyed || request.socket?.destroyed) this.#onClose();
  }

  /** Starts Envoy's clock, which can only shorten the time that is left. */
  #endUpload(): void {
    if (this.#uploadTime < Infinity || this.#isLifted || this.checkExpiry()) return;
    this.#uploadTime = this.#stopwatch.elapsed;
    const { afterUpload } = this.#arrival;
    const wasCleared = this.#context.runInAsyncScope(() => Deadline.current === undefined);
    if (!wasCleared && afterUpload < this.#deadline.remaining) this.#deadline.reset(afterUpload);
  }

  /** The client has left. Work that is under way keeps its deadline, but nobody waits for a 503. */
  readonly #onClose = (): void => {
    if (this.#exchange.response.writableEnded) this.complete();
    else if (!this.checkExpiry()) this.#end('completed');
    // No more of the body will come.
    this.#endUpload();
  };

  #beat(): void {
    this.#heartbeat = chores.after(HEARTBEAT_MS, () => this.#beat());
    this.#publish();
  }

  /** The parser emits `data` and `end` in the connection's context, where the handler's listeners would have no deadline. */
  #carryIntoBodyEvents(outer: Deadline | undefined): void {
    const { request } = this.#exchange;
    const emit = request.emit as (...args: unknown[]) => boolean;
    request.emit = (...args: unknown[]): boolean => {
      const current = Deadline.current;
      const isLost = current === undefined || current === outer;
      return isLost ? this.#context.runInAsyncScope(emit, request, ...args) : emit.apply(request, args);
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
    const { request, response } = this.#exchange;
    this.#end(state);
    if (this.#settings.exposeRemaining && !response.headersSent) response.setHeader(REMAINING_HEADER, 0);
    const { reason } = this.#deadline.signal;
    this.#gate.shut(reason);
    if (state === 'timed_out') failLostBody(request, response, reason);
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
    this.#unwatchUpgrade?.();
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
