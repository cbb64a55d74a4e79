// Each contender gives `limited(task, seconds)`: a function that runs the task in a warm thread, under a real timeout.
import { EventEmitter } from 'node:events';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { loadSubject } from './subject.js';
import * as tasks from './tasks.js';

const workerFile = (name) => fileURLToPath(new URL(`workers/${name}.js`, import.meta.url));

/** An emitter and a cleared timer are the cheapest timeout that these pools take: far cheaper than an AbortSignal. */
export const abortable = (pool) => (name, seconds, transfers) => async (argument) => {
  const signal = new EventEmitter();
  const timer = setTimeout(() => signal.emit('abort'), seconds * 1000);
  try {
    return await pool.run(argument, { name, signal, transferList: transfers ? [argument.buffer] : undefined });
  } finally {
    clearTimeout(timer);
  }
};

export const contenders = {
  async hardstop(_threads, poolOptions) {
    const { createPool, timeLimited, transfer } = await loadSubject();
    const options = poolOptions && { strategy: createPool(poolOptions) };
    return (name, seconds, transfers) => {
      if (!transfers) return timeLimited(seconds, tasks[name], options);
      const move = timeLimited(seconds, (bytes) => transfer(bytes));
      return (bytes) => move(transfer(bytes));
    };
  },

  async piscina(threads) {
    const { Piscina } = await import('piscina');
    return abortable(
      new Piscina({
        filename: workerFile('piscina'),
        name: 'increment',
        minThreads: threads,
        maxThreads: threads,
        recordTiming: false,
      }),
    );
  },

  async tinypool(threads) {
    const { Tinypool } = await import('tinypool');
    return abortable(new Tinypool({ filename: workerFile('tinypool'), minThreads: threads, maxThreads: threads }));
  },

  async workerpool(threads) {
    const { default: workerpool } = await import('workerpool');
    const options = { workerType: 'thread', minWorkers: threads, maxWorkers: threads, workerTerminateTimeout: 1 };
    const pool = workerpool.pool(workerFile('workerpool'), options);
    return (name, seconds) => (argument) => pool.exec(name, [argument]).timeout(seconds * 1000);
  },

  /** Its timeout only stops the waiting. */
  async comlink() {
    const { wrap } = await import('comlink');
    const { default: nodeEndpoint } = await import('comlink/dist/umd/node-adapter.js');
    const remote = wrap(nodeEndpoint(new Worker(workerFile('comlink'))));
    return (name, seconds) => {
      const task = remote[name];
      return (argument) =>
        new Promise((resolve, reject) => {
          const timer = setTimeout(reject, seconds * 1000);
          task(argument).then((value) => (clearTimeout(timer), resolve(value)), reject);
        });
    };
  },

  async synckit() {
    const { createSyncFn } = await import('synckit');
    return (_name, seconds) => createSyncFn(workerFile('synckit'), { timeout: seconds * 1000 });
  },
};
