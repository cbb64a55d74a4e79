// Real database servers for tests: each in a temporary folder, on a Unix socket there and no network port.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { delimiter, join } from 'node:path';
import { describe, test } from 'vitest';
import { run } from './scripts.js';

function findProgram(name, folders) {
  const path = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return [...folders, ...path].map((folder) => join(folder, name)).find((file) => existsSync(file));
}

function findPrograms(names, folders) {
  const programs = names.map((name) => findProgram(name, folders));
  return programs.every(Boolean) ? programs : undefined;
}

export function findMariadb() {
  return findPrograms(['mariadb-install-db', 'mariadbd'], ['/usr/sbin']);
}

export function findPostgres() {
  const home = '/usr/lib/postgresql';
  const versions = existsSync(home) ? readdirSync(home).sort((a, b) => b - a) : [];
  return findPrograms(
    ['initdb', 'postgres'],
    versions.map((version) => join(home, version, 'bin')),
  );
}

export function findPgBouncer() {
  return findPrograms(['pgbouncer'], ['/usr/sbin']);
}

/** `describe`, if the server was `found`. Otherwise the suite is skipped aloud, or fails with HARDSTOP_REQUIRE_SERVERS=1. */
export function describeWithServer({ found, debianPackage }, title, suite) {
  if (found) return describe(title, suite);
  const reason = `its server is not installed; Debian's package is ${debianPackage}`;
  if (process.env.HARDSTOP_REQUIRE_SERVERS === '1') {
    return test(title, () => {
      throw new Error(`cannot run "${title}": ${reason}`);
    });
  }
  process.stderr.write(`Skipped "${title}": ${reason}\n`);
  return describe.skip(title, suite);
}

export const describeWithMariadb = (title, suite) =>
  describeWithServer({ found: findMariadb(), debianPackage: 'mariadb-server' }, title, suite);

export const describeWithPostgres = (title, suite) =>
  describeWithServer({ found: findPostgres(), debianPackage: 'postgresql' }, title, suite);

export const describeWithPgBouncer = (title, suite) =>
  describeWithServer({ found: findPostgres() && findPgBouncer(), debianPackage: 'pgbouncer' }, title, suite);

/** Resolves, once the server's log says that it is `ready`, with the function that stops it and removes its folder. */
async function launch(folder, { setUp, serve, ready, signal, account }) {
  const remove = () => rmSync(folder, { recursive: true, force: true });
  try {
    if (setUp) {
      const { code, stdout, stderr } = await run(setUp[0], setUp.slice(1), { cwd: folder, limit: 240, ...account });
      if (code !== 0) throw new Error(`${setUp[0]} failed\n${stdout}\n${stderr}`);
    }
    const env = { ...process.env, LC_ALL: 'C' };
    const child = spawn(serve[0], serve.slice(1), {
      cwd: folder,
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
      ...account,
    });
    const kill = () => child.kill(signal);
    process.once('exit', kill);
    const exited = once(child, 'exit').finally(() => process.removeListener('exit', kill));
    await new Promise((resolve, reject) => {
      let log = '';
      const read = (text) => {
        if (!ready.test((log += text))) return;
        child.stderr.removeListener('data', read).resume();
        resolve();
      };
      child.stderr.setEncoding('utf8').on('data', read);
      exited.then(() => reject(new Error(`${serve[0]} ended\n${log}`)), reject);
    });
    return async () => {
      kill();
      await exited;
      remove();
    };
  } catch (error) {
    remove();
    throw error;
  }
}

/** Gives `config` for mysql2, the same as a `url`, and `stop()`. */
export async function startMariadb() {
  const [install, server] = findMariadb();
  const folder = mkdtempSync(join(tmpdir(), 'hardstop-maria-'));
  const socketPath = join(folder, 'socket');
  const common = [
    '--no-defaults',
    `--datadir=${join(folder, 'data')}`,
    `--tmpdir=${folder}`,
    '--innodb-log-file-size=8M',
    '--innodb-flush-log-at-trx-commit=0',
    ...(process.getuid() === 0 ? [`--user=${userInfo().username}`] : []),
  ];
  const stop = await launch(folder, {
    setUp: [install, ...common, '--auth-root-authentication-method=normal'],
    serve: [server, ...common, '--skip-networking', `--socket=${socketPath}`, `--pid-file=${join(folder, 'pid')}`],
    ready: /ready for connections/,
    signal: 'SIGKILL',
  });
  const url = `mysql://root@localhost/test?socketPath=${encodeURIComponent(socketPath)}`;
  return { config: { socketPath, user: 'root', database: 'test' }, url, stop };
}

/** PostgreSQL and PgBouncer refuse to run as root. */
function unprivilegedAccount() {
  if (process.getuid() !== 0) return undefined;
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/** Gives `config` for pg, the same as a `url`, and `stop()`. */
export async function startPostgres() {
  const [initdb, server] = findPostgres();
  const folder = mkdtempSync(join(tmpdir(), 'hardstop-pg-'));
  const account = unprivilegedAccount();
  if (account) chownSync(folder, account.uid, account.gid);
  const data = join(folder, 'data');
  const settings = ['listen_addresses=', 'fsync=off', 'max_prepared_transactions=2'].flatMap((each) => ['-c', each]);
  const stop = await launch(folder, {
    setUp: [initdb, '-D', data, '-U', 'postgres', '--auth=trust', '--no-sync', '--no-locale', '--encoding=UTF8'],
    serve: [server, '-D', data, '-k', folder, '-p', '5432', ...settings],
    ready: /ready to accept connections/,
    // Unlike SIGKILL, this takes the server's own child processes and shared memory with it.
    signal: 'SIGQUIT',
    account,
  });
  const url = `postgres://postgres@localhost:5432/postgres?host=${encodeURIComponent(folder)}`;
  return { config: { host: folder, port: 5432, user: 'postgres', database: 'postgres' }, url, stop };
}

/** PgBouncer in transaction mode, with one connection to `postgres` for all its clients. Gives what `startPostgres` does. */
export async function startPgBouncer(postgres) {
  const folder = mkdtempSync(join(tmpdir(), 'hardstop-bouncer-'));
  const account = unprivilegedAccount();
  if (account) chownSync(folder, account.uid, account.gid);
  const { host, port, user, database } = postgres.config;
  const settings = [
    '[databases]',
    `${database} = host=${host} port=${port} user=${user}`,
    '[pgbouncer]',
    `unix_socket_dir = ${folder}`,
    'listen_port = 6432',
    'auth_type = any',
    'pool_mode = transaction',
    'default_pool_size = 1',
  ];
  writeFileSync(join(folder, 'pgbouncer.ini'), `${settings.join('\n')}\n`, { mode: 0o644 });
  const serve = [...findPgBouncer(), 'pgbouncer.ini'];
  const stop = await launch(folder, { serve, ready: /process up/, signal: 'SIGKILL', account });
  const url = `postgres://${user}@localhost:6432/${database}?host=${encodeURIComponent(folder)}&port=6432`;
  return { config: { host: folder, port: 6432, user, database }, url, stop };
}
