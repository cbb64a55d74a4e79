// Parsing a large file takes from tens of milliseconds to seconds, so a thread of its own does it, and ends when it is idle.
import { MessageChannel, receiveMessageOnPort, Worker, type MessagePort } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { chores } from '../base/alarms.ts';
import { noteEnding } from '../base/ending-threads.ts';
import { detached, now } from '../base/time.ts';
import { THREAD_BOOT, type OutlinerBoot } from '../pipe/boot.ts';
import { outlineOf, type Outline } from '../syntax/outline.ts';

export interface OutlineOrder {
  source: string;
  isModule: boolean;
  /** Without an outline, the thread has failed. */
  done(outline?: Outline | null): void;
}

const POLL_MS = 20;
const IDLE_MS = 500;
const LONGEST_WAIT_MS = 30_000;
/** The word is 0 until the thread runs, and then counts up with each answer. */
const ANSWERS = 0;

/** The thread's own side. */
export function serveOutlines({ port, progress }: OutlinerBoot): void {
  Atomics.add(progress, ANSWERS, 1);
  port.on('message', ({ source, isModule }: OutlineOrder) => {
    port.postMessage(outlineOf(source, isModule));
    Atomics.add(progress, ANSWERS, 1);
    Atomics.notify(progress, ANSWERS);
  });
}

class OutlineThread {
  readonly #worker: Worker;
  readonly #port: MessagePort;
  readonly #progress = new Int32Array(new SharedArrayBuffer(4));
  /** Answers come in the same order. */
  readonly #orders: OutlineOrder[] = [];
  #busyAt = now();

  constructor() {
    const { port1, port2 } = new MessageChannel();
    const boot: OutlinerBoot = { role: 'outliner', port: port2, progress: this.#progress };
    const workerData = { source: workerSource, boot };
    this.#port = port1;
    this.#worker = new Worker(THREAD_BOOT, { eval: true, workerData, transferList: [port2], execArgv: [], env: {} });
    this.#worker.on('error', () => this.#end()).unref();
    this.#watch();
  }

  add(order: OutlineOrder): void {
    this.#orders.push(order);
    this.#port.postMessage({ source: order.source, isModule: order.isModule });
  }

  collect(): void {
    for (let answer; this.#orders.length > 0 && (answer = receiveMessageOnPort(this.#port)); this.#busyAt = now()) {
      this.#orders.shift()!.done(answer.message as Outline | null);
    }
  }

  await(order: OutlineOrder): void {
    for (const givesUpAt = now() + LONGEST_WAIT_MS; now() < givesUpAt;) {
      const seen = Atomics.load(this.#progress, ANSWERS);
      this.collect();
      if (seen === 0 || order !== this.#orders[0]) return;
      Atomics.wait(this.#progress, ANSWERS, seen, givesUpAt - now());
    }
  }

  #watch(): void {
    chores.after(POLL_MS, () => {
      if (thread !== this) return;
      this.collect();
      if (this.#orders.length === 0 && now() > this.#busyAt + IDLE_MS) this.#end();
      else this.#watch();
    });
  }

  #end(): void {
    if (thread === this) thread = undefined;
    for (const order of this.#orders.splice(0)) order.done();
    this.#port.close();
    noteEnding(this.#worker);
    void this.#worker.terminate();
    this.#worker.unref();
  }
}

let thread: OutlineThread | undefined;

export function orderOutline(order: OutlineOrder): void {
  try {
    (thread ??= detached(() => new OutlineThread())).add(order);
  } catch {
    order.done();
  }
}

/** Delivers the outlines that are ready. With `order`, waits for that one if the thread is already at work on it. */
export function collectOutlines(order?: OutlineOrder): void {
  if (order) thread?.await(order);
  else thread?.collect();
}
