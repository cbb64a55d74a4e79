import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Whether tests that need Redis can run. Says so if they cannot, and throws where servers are required. */
export function hasRedis(whatNeedsIt) {
  if (!spawnSync('redis-server', ['--version']).error) return true;
  const advice = 'redis-server is not on the PATH; the Debian package redis-server provides it';
  if (process.env.HARDSTOP_REQUIRE_SERVERS === '1') throw new Error(`cannot test ${whatNeedsIt}: ${advice}`);
  // A test runner may hide the console of a file whose tests are all skipped.
  process.stderr.write(`Skipped ${whatNeedsIt}: ${advice}.\n`);
  return false;
}

/** Starts a Redis that saves nothing, and listens only on a socket in a temporary folder. */
export async function startRedis() {
  const folder = mkdtempSync(join(tmpdir(), 'hardstop-redis-'));
  const path = join(folder, 'redis.sock');
  const settings = { port: '0', unixsocket: path, unixsocketperm: '700', dir: folder, save: '', appendonly: 'no' };
  const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, value]);
  const server = spawn('redis-server', flags, { stdio: ['ignore', 'pipe', 'inherit'] });
  const closed = once(server, 'close');
  const kill = () => server.kill('SIGKILL');
  process.once('exit', kill);

  async function stop() {
    process.off('exit', kill);
    kill();
    await closed.finally(() => rmSync(folder, { recursive: true, force: true }));
  }

  let log = '';
  const ready = new Promise((resolve) => {
    server.stdout.setEncoding('utf8').on('data', (text) => {
      if (/ready to accept connections/i.test((log += text))) resolve(true);
    });
  });
  if (!(await Promise.race([ready, closed.then(() => false)]))) {
    await stop();
    throw new Error(`redis-server ended before it was ready:\n${log}`);
  }
  return { path, connection: { path }, stop };
}
