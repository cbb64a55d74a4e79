import type { Connection, Pool } from './driver.ts';

interface PromiseApi {
  query(sql: string): unknown;
}

/**
 * Before 3.22.2 the promise API rejects with a plain copy of each error, so a `TimeoutError` would not arrive as one. An
 * object of mysql2 does not tell its version, so this hands an error to that API, with a stand-in for the connection.
 */
function copiesErrors(core: Connection | Pool): boolean {
  const given = new Error('a test of the version');
  let received: unknown = given;
  const standIn = Object.create(core, {
    query: { value: (_sql: string, done: (error: Error) => void) => done(given) },
  }) as { promise?(promiseClass: unknown): PromiseApi };
  // A real promise would answer too late for the caller of the patch function.
  class Immediate {
    constructor(start: (resolve: () => void, reject: (error: unknown) => void) => void) {
      start(
        () => {},
        (error) => (received = error),
      );
    }
  }
  if (!standIn.promise) return true;
  try {
    standIn.promise(Immediate).query('');
  } catch {
    // A monitoring agent's wrapper may want a real promise. That says nothing against the version.
  }
  return received !== given;
}

export function checkVersion(core: Connection | Pool): void {
  if (!copiesErrors(core)) return;
  const reason = 'older versions turn a TimeoutError into a plain Error';
  throw new Error(`hardstop/mysql2 needs mysql2 3.22.2 or later, since ${reason}; run npm install mysql2@latest`);
}
