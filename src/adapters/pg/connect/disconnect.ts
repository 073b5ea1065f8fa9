import type { Socket } from 'node:net';
import type pg from 'pg';
import { closeSocket } from '../../shared/socket.js';
import type { RequestCancel } from './cancel-request.js';
import { backendPid, socketOf } from '../driver.js';

const CANCEL_TIMEOUT_MS = { plain: 500, overTls: 1000 };

/** Resolves once the server has taken the request, or cannot be reached. */
async function cancelBriefly(client: pg.Client, request: RequestCancel): Promise<void> {
  const limit = new AbortController();
  const timer = setTimeout(() => limit.abort(), CANCEL_TIMEOUT_MS[client.ssl ? 'overTls' : 'plain']);
  await request(limit.signal);
  clearTimeout(timer);
}

/** Drops a socket so that the server's next write to it fails, where after a plain close one more would succeed. */
export function resetSocket(socket: Socket): void {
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
 * Closes a client in any condition. A backend does not notice a closed socket while it runs a query, and would hold
 * its locks until the end. So `cancel` is given if one may be running, and `unanswered` counts it and those behind it.
 */
export async function disconnect(
  client: pg.Client,
  cancel: RequestCancel | undefined,
  unanswered: number,
): Promise<void> {
  const socket = socketOf(client);
  // A pooler drops the cancel of a client that has gone.
  if (unanswered > 1 && backendPid(client) !== undefined) {
    // The server has these already. It goes on to the next unless it finds the socket gone when the cancel works.
    client.end(() => {});
    resetSocket(socket);
  }
  if (cancel) await cancelBriefly(client, cancel);
  await closeSocket(socket, () => client.end(() => {}));
}
