export * from '../tasks.js';
