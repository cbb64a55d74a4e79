// Only a fresh load shows what the application has changed in a package, so a thread of its own makes one.
import { MessageChannel, receiveMessageOnPort, type MessagePort, type Worker } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { noteEnding } from '../base/ending-threads.ts';
import { detached, now } from '../base/time.ts';
import { SurveyWord, workerDepth, type SurveyorBoot } from '../pipe/boot.ts';
import { environmentFor, startThread } from '../pipe/flags.ts';
import type { Picture, SurveyOrder } from './picture.ts';
import { blankRandomSlots } from './randomness.ts';

const LOOK_MS = 5;
const LONGEST_WAIT_MS = 30_000;

/** A preload may be a monitoring agent, or may start the application. */
const SETTINGS = { skipsPreloads: true };

class SurveyThread {
  /** The picture, or why there is none. */
  answer: Picture | string | undefined;
  readonly #words = new Int32Array(new SharedArrayBuffer(12));
  readonly #port: MessagePort;
  readonly #worker: Worker | undefined;
  #givesUpAt = Infinity;

  constructor() {
    const { port1, port2 } = new MessageChannel();
    const boot: SurveyorBoot = { role: 'surveyor', port: port2, words: this.#words, depth: workerDepth() + 1 };
    // What a package prints as it loads has been printed once already.
    const options = { eval: true, stdout: true, stderr: true, transferList: [port2], env: environmentFor(SETTINGS) };
    this.#port = port1;
    try {
      this.#worker = detached(() => startThread({ ...options, workerData: { source: workerSource, boot } }, SETTINGS));
      this.#worker.on('error', () => undefined).unref();
    } catch (error) {
      this.answer = `no thread could be started to load it: ${(error as Error).message}`;
    }
  }

  get drewRandomness(): boolean {
    return Atomics.load(this.#words, SurveyWord.DrewRandomness) === 1;
  }

  order(order: SurveyOrder): this {
    this.#port.postMessage(order);
    this.#givesUpAt = now() + LONGEST_WAIT_MS;
    Atomics.store(this.#words, SurveyWord.Ordered, 1);
    Atomics.notify(this.#words, SurveyWord.Ordered);
    return this;
  }

  /** Waits a moment, and returns whether it has answered. */
  poll(): boolean {
    if (this.answer !== undefined) return true;
    if (Atomics.wait(this.#words, SurveyWord.Answered, 0, LOOK_MS) !== 'timed-out')
      this.answer = receiveMessageOnPort(this.#port)!.message as Picture | string;
    else if (now() > this.#givesUpAt) this.answer = `it did not load in a thread in ${LONGEST_WAIT_MS / 1000} s`;
    else return false;
    this.#port.close();
    noteEnding(this.#worker!);
    return true;
  }
}

/** One package's fresh load; and a second one, if the first draws anything at random. */
export class Survey {
  readonly #order: SurveyOrder;
  readonly #first: SurveyThread;
  #second: SurveyThread | undefined;

  /** The thread starts while `makeOrder` lists the modules. */
  constructor(makeOrder: () => SurveyOrder) {
    this.#first = new SurveyThread();
    this.#first.order((this.#order = makeOrder()));
  }

  /** Gives the picture, or why there is none. If `checkTime` throws, the threads go on, and can be waited for again. */
  wait(checkTime: () => void): Picture | string {
    for (let isDone = false; !isDone;) {
      isDone = this.#first.poll();
      if (this.#first.drewRandomness) this.#second ??= new SurveyThread().order(this.#order);
      isDone &&= this.#second?.poll() ?? true;
      if (!isDone) checkTime();
    }
    const [picture, again] = [this.#first.answer!, this.#second?.answer];
    if (typeof picture === 'string' || again === undefined) return picture;
    if (typeof again === 'string') return again;
    blankRandomSlots(picture, again);
    return picture;
  }
}
