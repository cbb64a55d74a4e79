import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** Runs a command to its end. It is killed if it outlives `limit` seconds, so that a hang fails and leaves nothing behind. */
export function run(command, args, { input, limit = 100, env, onOutput, ...options } = {}) {
  // A program under test must not find itself in a test runner's environment.
  const inherited = Object.entries(process.env).filter(([name]) => !/^(VITEST|NODE_ENV$|npm_|FORCE_COLOR)/.test(name));
  const child = spawn(command, args, {
    cwd: root,
    env: { ...Object.fromEntries(inherited), ...env },
    timeout: limit * 1000,
    killSignal: 'SIGKILL',
    ...options,
  });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text;
      onOutput?.(output, child);
    });
  }
  child.stdin.on('error', () => {}).end(input);
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => resolve({ ...output, code, signal }));
  });
}

export function writeFiles(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}

/** Runs `source` as a program of its own, in a folder from which `hardstop` and the dev dependencies resolve. */
export async function runScript(source, { files, flags = [], name = 'main.mjs', ...options } = {}) {
  mkdirSync(join(root, '.cache'), { recursive: true });
  const folder = mkdtempSync(join(root, '.cache', 'script-'));
  try {
    writeFiles(folder, { [name]: source, ...files });
    return await run(process.execPath, [...flags, name], { cwd: folder, ...options });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Runs a program that must end well and quietly, and gives the JSON on its last line. */
export async function resultOf(source, { allowStderr, ...options } = {}) {
  const { stdout, stderr, code, signal } = await runScript(source, options);
  if (code !== 0 || (stderr && !allowStderr))
    throw new Error(`the program ended with ${signal ?? code}\n${stderr}\n${stdout}`);
  return JSON.parse(stdout.trim().split('\n').at(-1));
}
