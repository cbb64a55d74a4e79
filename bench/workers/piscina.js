import { Piscina } from 'piscina';

export * from '../tasks.js';

export const move = (bytes) => Piscina.move(bytes);

export default () => {};
