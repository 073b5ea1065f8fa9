import { connect, type NetConnectOpts, type Socket } from 'node:net';
import type pg from 'pg';
import { closeSocket } from '../shared/socket.js';
import { activeQuery, cancelKey, isPipelined, queuedQueries, socketOf } from './driver.js';

const CANCEL_REQUEST_CODE = 80877102;
const CANCEL_TIMEOUT_MS = 500;

/** The most that Linux allows. A pooler tells its clients a random 32-bit number instead. */
const HIGHEST_PROCESS_ID = 2 ** 22;

/** Where a cancel request must go: the very server that this client reached, whatever DNS says by now. */
export function cancelAddress(client: pg.Client): NetConnectOpts | undefined {
  if (client.host.startsWith('/')) return { path: `${client.host}/.s.PGSQL.${client.port}` };
  const { remoteAddress, remotePort } = socketOf(client);
  return remoteAddress && remotePort ? { host: remoteAddress, port: remotePort } : undefined;
}

/** Resolves once the server has taken the request, or cannot be reached. */
function requestCancel(client: pg.Client, address: NetConnectOpts): Promise<void> {
  const request = Buffer.alloc(16);
  [request.length, CANCEL_REQUEST_CODE, ...cancelKey(client)].forEach((field, index) =>
    request.writeInt32BE(field, index * 4),
  );
  return new Promise((resolve) => {
    const socket = connect(address);
    const timer = setTimeout(() => socket.destroy(), CANCEL_TIMEOUT_MS);
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      clearTimeout(timer);
      resolve();
    });
    socket.resume().write(request);
  });
}

/** Drops a socket so that the server's next write to it fails, where after a plain close one more would succeed. */
function abort(socket: Socket): void {
  for (const each of [socket, (socket as { _parent?: Socket })._parent]) {
    try {
      if (!socket.destroyed) each?.resetAndDestroy();
      break;
    } catch {
      // Only TCP has a reset: under TLS it is the parent's to send, and a Unix socket needs none.
    }
  }
  socket.destroy();
}

/**
 * Closes a client in any condition. A backend does not notice a closed socket while it runs a query, and
 * would hold its locks until the end, so that query is cancelled first.
 */
export async function disconnect(
  client: pg.Client,
  cancelAt: NetConnectOpts | undefined,
  unanswered: number,
): Promise<void> {
  const socket = socketOf(client);
  // Taken out first, or they would be sent as soon as the cancel worked.
  for (const query of queuedQueries(client).splice(0)) {
    process.nextTick(() => query.handleError(new Error('Connection terminated'), client.connection));
  }
  // A pooler drops the cancel of a client that has gone.
  const seemsDirect = cancelKey(client)[0] >>> 0 <= HIGHEST_PROCESS_ID;
  if (isPipelined(client) && seemsDirect && unanswered > (socket.destroyed ? 0 : 1)) {
    // The server has these already. It goes on to the next unless it finds the socket gone when the cancel works.
    client.end(() => {});
    abort(socket);
    if (cancelAt) await requestCancel(client, cancelAt);
  } else if (cancelAt && activeQuery(client) && !socket.destroyed) await requestCancel(client, cancelAt);
  await closeSocket(socket, () => client.end(() => {}));
}
