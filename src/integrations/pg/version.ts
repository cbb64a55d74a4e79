import type { Client, Pool } from './driver.ts';

/** An object of pg does not tell its version, but 8 was the first to hide a client's password from enumeration. */
function isOld(clientOrPool: Client | Pool): boolean {
  if (!('Client' in clientOrPool)) return Object.keys(clientOrPool).includes('password');
  // This method came later than 8.0, and spares us making a client only to look at it.
  return !('_handleReadyForQuery' in clientOrPool.Client.prototype) && isOld(new clientOrPool.Client());
}

export function checkVersion(clientOrPool: Client | Pool): void {
  if (isOld(clientOrPool)) throw new Error('hardstop/pg needs pg 8 or later; run npm install pg@8');
}
