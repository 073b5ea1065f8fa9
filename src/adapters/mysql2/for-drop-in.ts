// All that the drop-in for mysql2's pool knows of the adapter. Each takes the driver's own connection, and does no I/O.
import type { Connection } from 'mysql2/promise';
import type { Adapter } from '../../runtime/adapter.js';
import { fenceRules } from './fence-rules.js';
import { sessionOf } from './session.js';

export { runsStatement } from './calls.js';
export { rethrowForCaller } from './late-stacks.js';

export type LeftOpen = 'transaction' | 'autocommit' | 'table-locks' | 'database';

export function isMysql2Adapter(adapter: Pick<Adapter<unknown>, 'fenceRules'>): boolean {
  return adapter.fenceRules === fenceRules;
}

/** Also true in the callback or the `end` listener of the last command. */
export function isAtRest(connection: Connection): boolean {
  return sessionOf(connection)!.isAtRest;
}

/** Resolves once no command is running or queued, or the connection is lost. */
export function comesToRest(connection: Connection): Promise<void> {
  return sessionOf(connection)!.comesToRest();
}

/** What the cleaning at checkin would undo. A transaction that a read has begun with autocommit off does not count. */
export function leftOpen(connection: Connection): LeftOpen | undefined {
  const { state, clean } = sessionOf(connection)!;
  if (state.isInOwnTransaction) return 'transaction';
  if (state.autocommit !== clean.autocommit) return 'autocommit';
  if (state.tablesLocked) return 'table-locks';
  return state.database === clean.database ? undefined : 'database';
}

/** Whether this lease has called GET_LOCK, other than within a procedure. */
export function mayHoldNamedLock(connection: Connection): boolean {
  return sessionOf(connection)!.tookNamedLock;
}
