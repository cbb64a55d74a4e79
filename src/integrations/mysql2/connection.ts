import { AsyncResource } from 'node:async_hooks';
import { Allowance } from '../sql/allowance.ts';
import { readEffect } from '../sql/effects.ts';
import { isClaimed, Patches, replaceMethod } from '../sql/patches.ts';
import { shieldSharedEvents } from '../sql/shared-events.ts';
import type { Syntax } from '../sql/tokens.ts';
import { sqlOf, syntaxOf, type Command, type Connection } from './driver.ts';
import { Session } from './session.ts';
import { Statement, type Role } from './statement.ts';

export function allowanceFor(sql: string, syntax: Syntax): Allowance {
  return new Allowance('mysql2', () => readEffect(sql, syntax));
}

/** By shape, because a bundler renames classes. */
function roleOf(command: Command, insideExecute: boolean): Role | undefined {
  if ('statement' in command) return 'execute';
  if (typeof command.sql === 'string') return 'query';
  if (typeof command.query !== 'string') return undefined;
  return insideExecute ? 'lead-in' : 'prepare';
}

const unpipelined = new WeakSet<object>();

/**
 * A statement that was sent ahead would get more time than is left at its turn, and one sent behind would run under
 * another's limit. The hook stays after an undo, for the statements that are still queued.
 */
function keepOutOfPipeline(connection: Connection, command: Command): void {
  if (!connection.config.pipelining) return;
  unpipelined.add(command);
  if (unpipelined.has(connection)) return;
  unpipelined.add(connection);
  if (!connection._canPipeline) return;
  replaceMethod(connection, '_canPipeline', (canPipeline) => (next) => {
    return !unpipelined.has(next) && !unpipelined.has(connection._command!) && canPipeline(next);
  });
}

/** Every call form, of either API, ends in `addCommand`. */
export const connectionPatches = new Patches<Connection>((connection, claims) => {
  const session = new Session(connection);
  /** Set while `execute` queues its two commands. */
  let executing: { leadIn?: Statement } | undefined;

  const admit = (command: Command): void => {
    const role = roleOf(command, !!executing && !executing.leadIn);
    if (!role) {
      // A change of user and a reset start a new session. Closing a prepared statement has no callback.
      if (!command.onResult) return;
      command.onResult = AsyncResource.bind(command.onResult);
      command.once('end', () => session.forgetOwnLimit());
      return;
    }
    const leadIn = role === 'execute' ? executing?.leadIn : undefined;
    const allowance = leadIn?.allowance ?? allowanceFor(sqlOf(command), syntaxOf(connection));
    const clearOnCommit = isClaimed(claims, 'clearOnCommit');
    const statement = new Statement(command, { connection, session, allowance, role, clearOnCommit, leadIn });
    if (allowance.limited) keepOutOfPipeline(connection, command);
    if (role === 'lead-in') executing!.leadIn = statement;
    else executing = undefined;
  };

  const undos = [
    shieldSharedEvents(connection),
    replaceMethod(connection, 'addCommand', (addCommand) => (command) => {
      admit(command);
      return addCommand(command);
    }),
    replaceMethod(connection, 'execute', (execute) => (...args) => {
      executing = {};
      try {
        return execute(...args);
      } finally {
        executing = undefined;
      }
    }),
  ];
  return () => undos.forEach((undo) => undo());
});
