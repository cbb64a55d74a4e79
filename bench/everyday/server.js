// An Express server that gives each comment 50 ms. It tells its parent its port.
import { EventEmitter } from 'node:events';
import { fileURLToPath } from 'node:url';
import express from 'express';
import { loadSubject } from '../subject.js';
import { publish } from './comments.js';

const LIMIT_MS = 50;

const guards = {
  async hardstop() {
    const { timeout } = await loadSubject();
    return (body) => timeout(LIMIT_MS / 1000, () => publish(body));
  },

  async reusing() {
    const { createPool, timeout } = await loadSubject();
    const strategy = createPool({ reuseAfterTimeout: true });
    return (body) => timeout(LIMIT_MS / 1000, () => publish(body), { strategy });
  },

  /** Nothing is captured at a call, so this is as fast as an inline block could become. */
  async prepared() {
    const { createPool, timeLimited } = await loadSubject();
    return timeLimited(LIMIT_MS / 1000, publish, { strategy: createPool({ reuseAfterTimeout: true }) });
  },

  async piscina() {
    const { Piscina } = await import('piscina');
    const filename = fileURLToPath(new URL('comments.js', import.meta.url));
    const pool = new Piscina({ filename, name: 'announced', minThreads: 2, maxThreads: 2, recordTiming: false });
    const starters = new Map();
    let lastId = 0;
    pool.on('message', ({ started }) => starters.get(started)?.());
    return async (body) => {
      const id = ++lastId;
      const signal = new EventEmitter();
      let timer;
      starters.set(id, () => (timer = setTimeout(() => signal.emit('abort'), LIMIT_MS)));
      try {
        return await pool.run({ id, body }, { signal });
      } finally {
        clearTimeout(timer);
        starters.delete(id);
      }
    };
  },
};

const guard = await guards[process.argv[2]]();
const app = express().use(express.json());
app.post('/comments', ({ body }, res) =>
  guard(body).then(
    (published) => res.json(published),
    () => res.sendStatus(503),
  ),
);
const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('disconnect', () => process.exit());
