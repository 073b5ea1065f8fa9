import { Socket, type SocketConnectOpts } from 'node:net';
import type pg from 'pg';
import { isNode, withOneReadBuffer } from '../../shared/read-buffer.js';

/** For a client that has made its own socket, and has yet to connect. */
export function useOneReadBuffer(client: pg.Client): void {
  if (client.ssl || !isNode()) return;
  const stream = withOneReadBuffer((onread) => new Socket({ onread } as object));
  Object.assign(client.connection, { stream });
}

/** Has a socket go to `address`. pg still takes it for one to the host's name, which is what TLS checks. */
export function redirect(socket: Socket, address: SocketConnectOpts): Socket {
  const connect = socket.connect.bind(socket);
  return Object.assign(socket, { connect: () => connect(address) });
}
