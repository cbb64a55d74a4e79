import { AsyncLocalStorage } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { exposeCutOff } from './cut-off.ts';
import { destroyLateStreams } from './late-streams.ts';

type Method = (this: ServerResponse, ...args: unknown[]) => unknown;

const SENDERS = ['writeHead', 'flushHeaders', 'write', 'end'];
/** These send nothing or no final response, but they too throw, or corrupt the stream, after the 503. */
const OTHER_WRITERS = [
  'setHeader',
  'setHeaders',
  'appendHeader',
  'removeHeader',
  'addTrailers',
  'writeContinue',
  'writeProcessing',
  'writeEarlyHints',
];

/** Tells the code that answers a timed-out request from its handler, when both are still running. */
const admitted = new AsyncLocalStorage<ResponseGate>();

export interface GateHooks {
  /** May shut the gate, and the write is then dropped. */
  beforeSend(): void;
  afterEnd(): void;
}

/** Stands between a handler and its response, so that the response can be taken away from it. */
export class ResponseGate {
  readonly #response: ServerResponse;
  readonly #senders: Record<string, Method> = {};
  #shutBy: Error | undefined;

  constructor(response: ServerResponse, hooks: GateHooks) {
    this.#response = response;
    for (const name of SENDERS) {
      const guarded = this.#guard(name);
      this.#senders[name] = function (...args) {
        hooks.beforeSend();
        const result = guarded.apply(this, args);
        if (name === 'end') hooks.afterEnd();
        return result;
      };
    }
    Object.assign(response, this.#senders);
  }

  /** From now on, only what runs in `admit` reaches the response. The callbacks of other writes get `reason`. */
  shut(reason: Error): void {
    const response = this.#response;
    this.#shutBy = reason;
    // Later middleware, such as compression, may be halfway through the handler's response. Its wrappers go too.
    Object.assign(response, this.#senders);
    for (const name of OTHER_WRITERS) if (name in response) Reflect.set(response, name, this.#guard(name));
    this.#guardStatus();
    destroyLateStreams(response, () => !this.#isOpen, reason);
    // Express destroys the socket when a handler fails after the headers, which would cut off an answer under way.
    const isAnswering = (): boolean => !response.writableFinished && !response.destroyed;
    Object.defineProperty(response, 'headersSent', {
      configurable: true,
      get: () => this.headersSent && (this.#isOpen || !isAnswering()),
    });
  }

  /** The truth, which a shut gate keeps from the handler until the answer has gone. */
  get headersSent(): boolean {
    return Reflect.get(Object.getPrototypeOf(this.#response), 'headersSent', this.#response);
  }

  admit<T>(write: () => T): T {
    return admitted.run(this, write);
  }

  get #isOpen(): boolean {
    return !this.#shutBy || admitted.getStore() === this;
  }

  #guard(name: string): Method {
    const response = this.#response;
    const method = Reflect.get(response, name) as Method;
    return (...args) => {
      if (this.#isOpen) {
        const result = method.apply(response, args);
        if (name === 'writeHead') exposeCutOff(response);
        return result;
      }
      const callback = args.findLast((arg) => typeof arg === 'function');
      if (callback) process.nextTick(callback, this.#shutBy);
      // False, so that an endless stream pauses instead of pouring into nothing.
      return name === 'write' ? false : response;
    };
  }

  /** Access logs read the status after the response has gone, when an error handler may have set it to 500. */
  #guardStatus(): void {
    const response = this.#response;
    // HTTP/2 keeps the status behind an accessor of its own.
    const prototype = Object.getPrototypeOf(response) as object;
    const isPlain = response.req.httpVersionMajor !== 2;
    let status = response.statusCode;
    Object.defineProperty(response, 'statusCode', {
      configurable: true,
      get: () => (isPlain ? status : Reflect.get(prototype, 'statusCode', response)),
      set: (value: number) => {
        if (!this.#isOpen) return;
        if (isPlain) status = value;
        else Reflect.set(prototype, 'statusCode', value, response);
      },
    });
  }
}
