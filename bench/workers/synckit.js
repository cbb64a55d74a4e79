import { runAsWorker } from 'synckit';
import { increment } from '../tasks.js';

runAsWorker(increment);
