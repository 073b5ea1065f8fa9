// All that the drop-in for mysql2's pool knows of the adapter. Each takes the driver's own connection, and does no I/O.
import type { Connection } from 'mysql2/promise';
import type { Adapter } from '../../runtime/adapter.js';
import { sleep } from '../../runtime/real-timers.js';
import { isAtRest as isCoreAtRest, isClosing } from './driver.js';
import { fenceRules } from './fence-rules.js';
import { sessionOf } from './session.js';

export { rethrowForCaller } from './late-stacks.js';

export type LeftOpen = 'transaction' | 'autocommit' | 'table-locks' | 'database';

export function isMysql2Adapter(adapter: Pick<Adapter<unknown>, 'fenceRules'>): boolean {
  return adapter.fenceRules === fenceRules;
}

export function isAtRest(connection: Connection): boolean {
  return isCoreAtRest(sessionOf(connection)!.core);
}

/** Resolves once no command is running or queued, or the connection is lost. */
export async function comesToRest(connection: Connection): Promise<void> {
  while (!isAtRest(connection) && !isClosing(sessionOf(connection)!.core)) await sleep(1);
}

/** What the cleaning at checkin would undo. */
export function leftOpen(connection: Connection): LeftOpen | undefined {
  const session = sessionOf(connection)!;
  if (session.inTransaction) return 'transaction';
  if (session.autocommit !== session.clean.autocommit) return 'autocommit';
  if (session.tablesLocked) return 'table-locks';
  return session.database === session.clean.database ? undefined : 'database';
}

export function mayHoldNamedLock(connection: Connection): boolean {
  return sessionOf(connection)!.used;
}
