// A real nginx for tests: one process, in a temporary folder, on a Unix socket there and no network port.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { describeWithServer } from './servers.js';

const program = ['/usr/sbin', ...(process.env.PATH ?? '').split(delimiter).filter(Boolean)]
  .map((folder) => join(folder, 'nginx'))
  .find((file) => existsSync(file));

export const describeWithNginx = (title, suite) =>
  describeWithServer({ found: program, debianPackage: 'nginx-light' }, title, suite);

/** Proxies to `upstream`, which is `{ host, port }` or `{ path }`, until the test ends. Gives the path of its socket. */
export async function startNginx(upstream, directives) {
  const folder = mkdtempSync(join(tmpdir(), 'hardstop-nginx-'));
  const socketPath = join(folder, 'socket');
  const target = upstream.path ? `unix:${upstream.path}` : `${upstream.host}:${upstream.port}`;
  const temporaries = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind};`);
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid pid; error_log stderr notice; events {}
    http {
      access_log off; ${temporaries.join(' ')}
      server { listen unix:${socketPath}; location / { proxy_pass http://${target}; ${directives} } }
    }`,
  );
  const child = spawn(program, ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr'], {
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  const exited = once(child, 'close');
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await exited;
    rmSync(folder, { recursive: true, force: true });
  });
  await new Promise((resolve, reject) => {
    let log = '';
    // It chooses that method once its sockets are listening.
    child.stderr.setEncoding('utf8').on('data', (text) => /event method/.test((log += text)) && resolve());
    exited.then(() => reject(new Error(`nginx ended\n${log}`)), reject);
  });
  return socketPath;
}
