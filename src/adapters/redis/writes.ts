import { ReadOnlyError } from '../../runtime/errors.js';
import { nameOf } from './activity.js';
import type { CommandTable } from './command-table.js';
import type { Command } from './driver.js';
import { KNOWN_READS } from './known-reads.js';

/** The server flags these as writes, and they are only with a STORE. */
const MAY_STORE = /^(SORT|GEORADIUS(BYMEMBER)?)$/;

function isWrite(command: Command, table: CommandTable): boolean {
  const name = String(command[0]).toUpperCase();
  if (MAY_STORE.test(name)) return command.slice(2).some((each) => /^STORE(DIST)?$/i.test(String(each)));
  const flags = table.flagsOf(command);
  if (flags?.includes('write')) return true;
  if (KNOWN_READS.has(name) || KNOWN_READS.has(`${name} ${String(command[1]).toUpperCase()}`)) return false;
  if (flags === undefined) return true;
  // With neither flag, a script or a module's command may do anything. Any other is about the server.
  return !flags.includes('readonly') && (flags.includes('movablekeys') || flags.includes('module'));
}

/**
 * A method's name does not tell its command, but the driver queues that before the method returns. So a call that
 * may not write is let in, and judged at the queue.
 */
let isBarred = false;

export function barWrites(): undefined {
  isBarred = true;
}

export function liftBar(): void {
  isBarred = false;
}

/** What to fail these commands with, if the call under way may not send them. */
export function refusalOf(commands: readonly Command[], table: CommandTable): Error | undefined {
  const write = isBarred ? commands.find((each) => isWrite(each, table)) : undefined;
  if (write === undefined) return undefined;
  return new ReadOnlyError(
    `This ${nameOf(write[0]) ?? 'command'} was not sent, because the connection is read-only here: its pool is a replica, or the call was ` +
      'made in connectedTo({ preventWrites: true }). Send it to the pool that writes. For a script that only reads, ' +
      'use EVAL_RO or FCALL_RO.',
  );
}
