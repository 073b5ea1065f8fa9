import { connect, type NetConnectOpts } from 'node:net';
import type pg from 'pg';
import { closeSocket } from '../shared/socket.js';
import { activeQuery, cancelKey, queuedQueries, socketOf } from './driver.js';

const CANCEL_REQUEST_CODE = 80877102;
const CANCEL_TIMEOUT_MS = 500;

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

/**
 * Closes a client in any condition. A backend does not notice a closed socket while it runs a query, and
 * would hold its locks until the end, so that query is cancelled first.
 */
export async function disconnect(client: pg.Client, cancelAt: NetConnectOpts | undefined): Promise<void> {
  const socket = socketOf(client);
  // Taken out first, or they would be sent as soon as the cancel worked.
  for (const query of queuedQueries(client).splice(0)) {
    process.nextTick(() => query.handleError(new Error('Connection terminated'), client.connection));
  }
  if (cancelAt && activeQuery(client) && !socket.destroyed) await requestCancel(client, cancelAt);
  await closeSocket(socket, () => client.end(() => {}));
}
