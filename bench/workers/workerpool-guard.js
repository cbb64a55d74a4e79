import { workerData } from 'node:worker_threads';
import workerpool from 'workerpool';

workerpool.worker({ guard: (await import(workerData)).guard });
