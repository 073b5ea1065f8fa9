import { connect } from 'node:net';
import mysql, { type ConnectionOptions, type RowDataPacket } from 'mysql2';
import { closeSocket } from '../shared/socket.js';
import { isAtRest, isClosing, sqlOf, type Core } from './driver.js';

const KILL_TIMEOUT_MS = 1000;

/** A query that the server may still be running, and what tells its thread from any other. */
interface Orphan {
  threadId: number;
  localPort: number | undefined;
  sql: string;
}

/** Options that lead to the very server that this connection reached, whatever DNS says by now. */
export function sameServer(core: Core, options: ConnectionOptions): ConnectionOptions | undefined {
  // A borrowed stream cannot be opened twice.
  if (options.stream) return typeof options.stream === 'function' ? options : undefined;
  const { remoteAddress: host, remotePort: port } = core.stream;
  return host && port ? { ...options, stream: () => connect({ host, port }) } : options;
}

/** After a restart, or behind a load balancer, the same id may belong to somebody else's thread. */
function isOrphan({ localPort, sql }: Orphan, host: unknown, running: unknown): boolean {
  const [beforeParameters = ''] = sql.trim().slice(0, 1000).split('?');
  return String(host).endsWith(`:${localPort}`) || String(running).startsWith(beforeParameters || sql);
}

/** Ends the thread from a connection of its own. Resolves once that is done, or has proved impossible. */
async function kill(orphan: Orphan, options: ConnectionOptions): Promise<void> {
  const core = mysql.createConnection({ ...options }).on('error', () => {}) as unknown as Core;
  const timer = setTimeout(() => core.stream.destroy(), KILL_TIMEOUT_MS);
  try {
    const [[thread]] = await core.promise().query<RowDataPacket[][]>({
      sql: `SELECT host, info FROM information_schema.processlist WHERE id = ${orphan.threadId}`,
      rowsAsArray: true,
      nestTables: false,
      typeCast: (field: { string(encoding: string): unknown }) => field.string('utf8'),
    });
    if (thread && isOrphan(orphan, thread[0], thread[1]))
      await core.promise().query(`KILL ${orphan.threadId}`);
  } catch {
    // The socket is closed all the same, and the server notices that when the query ends.
  } finally {
    clearTimeout(timer);
    await disconnect(core, undefined);
  }
}

/**
 * Closes a connection in any condition. The server does not notice a closed socket while it runs a query, and
 * would hold its locks until the end, so that query is killed by way of `killWith`.
 */
export async function disconnect(core: Core, killWith: ConnectionOptions | undefined): Promise<void> {
  const { stream, threadId } = core;
  if (isAtRest(core) && !core._paused && !isClosing(core)) return closeSocket(stream, () => core.end());

  const orphan = { threadId, localPort: stream.localPort, sql: sqlOf(core._command) };
  // Not from inside one of the driver's callbacks, where a borrower may have checked the connection in.
  await Promise.resolve();
  const closed = closeSocket(stream, () => stream.destroy());
  // Once told to close, mysql2 would leave the commands in flight unanswered for ever.
  if (!isAtRest(core))
    core._handleFatalError(new Error('The pool closed the connection with work in flight.'));
  await closed;
  if (killWith && orphan.sql) await kill(orphan, killWith);
}
