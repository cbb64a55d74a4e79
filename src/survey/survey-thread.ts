// Only a fresh load shows what the application has changed in a package, so a thread of its own makes one.
import { MessageChannel, receiveMessageOnPort, type MessagePort, type Worker } from 'node:worker_threads';
import { workerSource } from 'hardstop:worker-source';
import { detached, now } from '../base/time.ts';
import { workerDepth, type SurveyorBoot } from '../pipe/boot.ts';
import { environmentFor, startThread } from '../pipe/flags.ts';
import type { Picture } from './picture.ts';

const LOOK_MS = 5;
const LONGEST_WAIT_MS = 30_000;

/** A preload may be a monitoring agent, or may start the application. */
const SETTINGS = { skipsPreloads: true };

export class SurveyThread {
  readonly #done = new Int32Array(new SharedArrayBuffer(4));
  readonly #port: MessagePort;
  readonly #givesUpAt = now() + LONGEST_WAIT_MS;
  #worker: Worker | undefined;
  #answer: Picture | string | undefined;

  constructor(order: Pick<SurveyorBoot, 'folder' | 'modules' | 'mayLoadAddons'>) {
    const { port1, port2 } = new MessageChannel();
    const boot: SurveyorBoot = { role: 'surveyor', port: port2, done: this.#done, depth: workerDepth() + 1, ...order };
    // What a package prints as it loads has been printed once already.
    const options = { eval: true, stdout: true, stderr: true, transferList: [port2], env: environmentFor(SETTINGS) };
    this.#port = port1;
    try {
      this.#worker = detached(() => startThread({ ...options, workerData: { source: workerSource, boot } }, SETTINGS));
      this.#worker.on('error', () => undefined).unref();
    } catch (error) {
      this.#answer = `no thread could be started to load it: ${(error as Error).message}`;
    }
  }

  /** Gives the picture, or why there is none. If `checkTime` throws, the thread goes on, and can be waited for again. */
  wait(checkTime: () => void): Picture | string {
    while (this.#answer === undefined) {
      if (Atomics.wait(this.#done, 0, 0, LOOK_MS) !== 'timed-out')
        this.#answer = receiveMessageOnPort(this.#port)!.message as Picture | string;
      else if (now() > this.#givesUpAt) this.#answer = `it did not load in a thread in ${LONGEST_WAIT_MS / 1000} s`;
      else checkTime();
    }
    this.#port.close();
    return this.#answer;
  }
}
