import type { ConnectionOptions, RowDataPacket } from 'mysql2/promise';
import { endsWithinGrace } from '../shared/grace.js';
import { isAtRest, type Core } from './driver.js';
import type { Session } from './session.js';
import { endTransaction } from './transactions.js';

/** The variable has one name or the other, by server and version. */
const READ_ONLY_SETTINGS =
  "SHOW VARIABLES WHERE Variable_name IN ('tx_read_only', 'transaction_read_only') AND Value = 'ON'";

/** Who the connection logged in as. mysql2 overwrites these as the session changes. */
export function loginOf({ config }: Core): ConnectionOptions {
  const { user, password, passwordSha1, database, charsetNumber } = config;
  return { user, password, passwordSha1, database, charsetNumber };
}

/** Cleans a session, or gives false to have it closed, which also ends a query that outlasts its grace. */
export async function resetSession(
  session: Session,
  login: ConnectionOptions,
  wipe: boolean,
): Promise<boolean | 'session-kept'> {
  const { connection, core, clean } = session;
  if (!(await endsWithinGrace(() => session.isLost || isAtRest(core))) || session.isLost) return false;

  const needsRollback = session.needsRollback;
  session.transaction = undefined;
  session.statusUnknown = session.nextTransactionSet = false;
  for (const statement of session.statements.values()) statement.close();

  // No statement leads back to having no database.
  const startsOver = wipe || session.replaced || (!clean.database && session.database !== undefined);
  if (startsOver) {
    // MariaDB keeps a role even over a new login.
    if (session.roleSet) await connection.query('SET ROLE NONE');
    session.roleSet = false;
    // Logging in again, unlike a reset, also restores the user and the database.
    Object.assign(core.config, login);
    await connection.changeUser({});
    session.database = login.database || undefined;
  } else {
    // First, because the next two would commit.
    if (needsRollback) await endTransaction(connection, session, 'ROLLBACK');
    if (session.tablesLocked) await connection.query('UNLOCK TABLES');
    if (session.autocommit !== clean.autocommit)
      await connection.query(`SET autocommit = ${+clean.autocommit}`);
    if (session.database !== clean.database)
      await connection.query(`USE ${connection.escapeId(clean.database!)}`);
    session.database = clean.database;
  }
  session.tablesLocked = false;

  if (session.writeRefused) {
    // Still read-only outside the borrower's transaction: a new connection may reach the new primary.
    const [settings] = await connection.query<RowDataPacket[]>(READ_ONLY_SETTINGS);
    if (settings.length > 0) return false;
    session.writeRefused = false;
  }
  return startsOver || 'session-kept';
}
