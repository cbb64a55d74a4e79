import { parentPort } from 'node:worker_threads';
import { expose } from 'comlink';
import nodeEndpoint from 'comlink/dist/umd/node-adapter.js';
import * as tasks from '../tasks.js';

expose(tasks, nodeEndpoint(parentPort));
