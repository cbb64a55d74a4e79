// No default export: Node 20 can abort if a thread is terminated while it requires a module that has one.
import { Piscina } from 'piscina';

export * from '../tasks.js';

export const move = (bytes) => Piscina.move(bytes);
