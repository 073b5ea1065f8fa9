import { readCounters } from './counters.js';
import { ask, isRefusal } from './driver.js';
import type { Session } from './session.js';

/** Tells one run of one server from any other. A short UUID holds the time of the server's start. */
export const SERVER_RUN =
  "CONCAT_WS(' ', @@hostname, @@port, @@datadir, UUID_SHORT() >> 24, RIGHT(UUID(), 12))";

const FACTS = `SELECT ${SERVER_RUN}, CONNECTION_ID(), @@version, @@sql_mode, @@init_connect`;

/** What a session was at its login, and where. */
export interface Origin {
  /** The value of `SERVER_RUN`, if the session is a thread of its own there. */
  readonly serverRun?: string | undefined;
  /** MariaDB keeps a role even over a new login. */
  readonly keepsRole: boolean;
  /** The statements that make a new login on this socket equal the first. Undefined if none can. */
  readonly setUp: readonly string[] | undefined;
}

const isWhole = (sql: string): boolean =>
  !/['"`\\#]|\/\*|--/.test(sql.replace(/'[^'\\]*'|"[^"\\]*"|`[^`]*`/g, ''));

/** A new login does not run `init_connect`. Only plain SETs are safe to run again in its place. */
async function replayOf({ connection }: Session, initConnect: string): Promise<string[] | undefined> {
  const statements = initConnect.split(';').filter((sql) => sql.trim() !== '');
  if (statements.length === 0) return [];
  if (!statements.every((sql) => /^\s*set\b/i.test(sql) && isWhole(sql))) return undefined;
  const counters = await readCounters(connection);
  if (counters.size === 0) return undefined;
  // The server does not run it for an administrator.
  const ran = counters.get('Com_set_option') ?? 0;
  return ran === statements.length ? statements : ran === 0 ? [] : undefined;
}

/** Its answer also brings the first status that counts, since `init_connect` runs after the login. */
export async function readOrigin(session: Session): Promise<Origin> {
  const { connection, core } = session;
  let facts: (string | null)[];
  try {
    [facts = []] = await ask(connection, FACTS);
  } catch (error) {
    // Not every server that speaks this protocol has these functions.
    if (!isRefusal(error)) throw error;
    await connection.ping();
    return { keepsRole: false, setUp: [] };
  }
  const [serverRun, threadId, version, sqlMode, initConnect] = facts;
  const isMariadb = /mariadb/i.test(version ?? '');
  const replay = await replayOf(session, initConnect ?? '');
  // MariaDB forgets the IGNORE_SPACE that the driver asked for in its handshake.
  const mode =
    isMariadb && sqlMode?.includes('IGNORE_SPACE') ? [`SET sql_mode = ${connection.escape(sqlMode)}`] : [];
  return {
    // A proxy that gives out ids of its own may lend the thread to others.
    serverRun: Number(threadId) === core.threadId ? (serverRun ?? undefined) : undefined,
    keepsRole: isMariadb,
    setUp: replay && [...mode, ...replay],
  };
}
