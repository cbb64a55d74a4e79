// A thread in each child process, which stays responsive while the block spins. It ends the process when the caller has
// gone or the memory cap is passed, and reaches the block on the caller's behalf.
import { writeSync } from 'node:fs';
import { parentPort } from 'node:worker_threads';
import { whenNotified } from '../base/time.ts';
import type { WatchdogBoot } from '../pipe/boot.ts';
import { readLines, toLine } from '../pipe/frames.ts';
import { ChildFd, Control, cutExpression, STACK_EXPRESSION } from '../pipe/messages.ts';
import type { WatchdogOrder, WatchdogReport } from '../pipe/messages.ts';

const MEMORY_CHECK_MS = 5;

export function killOwnGroup(): void {
  try {
    process.kill(-process.pid, 'SIGKILL');
  } finally {
    process.kill(process.pid, 'SIGKILL');
  }
}

function report(message: WatchdogReport): void {
  writeSync(ChildFd.Watchdog, toLine(message));
}

/** Interrupts the block to evaluate `expression`. Without an inspector, the answer is `undefined`. */
function interrupt(expression: string, answered?: (value: unknown) => void): void {
  try {
    const session = new (process.getBuiltinModule('node:inspector').Session)();
    session.connectToMainThread();
    session.post('Runtime.evaluate', { expression, silent: true }, (_error, answer) => {
      answered?.(answer?.result.value);
      // A session that is still connected would hold up the exit of the process.
      setImmediate(() => session.disconnect());
    });
  } catch {
    answered?.(undefined);
  }
}

/** Resident memory counts buffers too, which a limit on the heap does not. */
function watchMemory(memoryMb: number, busy: Int32Array): void {
  const baseline = process.memoryUsage.rss();
  let level = 'low';
  const check = (): void => {
    const share = (process.memoryUsage.rss() - baseline) / (memoryMb * 2 ** 20);
    const memory = share > 1 ? 'over' : share > 0.5 ? 'high' : 'low';
    if (memory !== level) report({ memory });
    if ((level = memory) === 'over') killOwnGroup();
    if (Atomics.load(busy, 0)) setTimeout(check, MEMORY_CHECK_MS);
    else {
      whenNotified(busy, 0, Infinity, () => setTimeout(check, MEMORY_CHECK_MS));
      // The call may have begun between the look and the wait.
      if (Atomics.load(busy, 0)) Atomics.notify(busy, 0);
    }
  };
  check();
}

export function startWatchdog({ memoryMb, busy, moved, controls }: WatchdogBoot): void {
  const caller = new (process.getBuiltinModule('node:net').Socket)({ fd: ChildFd.Watchdog });
  const obey = readLines<WatchdogOrder>((order) => {
    if (order.type === 'trace') interrupt(STACK_EXPRESSION, (stack) => report({ stack: String(stack ?? '') }));
    else if (order.type === 'cut') interrupt(cutExpression(order.call));
    else if (order.type === 'moved') [moved[1], moved[0]] = [Number(order.endsAt), order.call];
    else if (order.type === 'control' && order.call === controls[Control.Call]) {
      Atomics.store(controls, order.index, order.value);
      Atomics.notify(controls, order.index);
    }
  });
  caller.setEncoding('utf8').on('data', obey).on('error', killOwnGroup).on('end', killOwnGroup);
  if (memoryMb !== undefined) watchMemory(memoryMb, busy);
  parentPort!.postMessage('watching');
}
