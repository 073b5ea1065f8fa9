import { connect, type OnReadOpts, type Socket } from 'node:net';
import type { ConnectionOptions } from 'mysql2/promise';

/** Opens the TCP socket that mysql2 would. It sets none of this on a `stream` that it is given. */
export function connectByTcp(
  host: string | undefined,
  config: ConnectionOptions,
  onread?: OnReadOpts,
): Socket {
  const socket = connect({ host, port: config.port!, onread });
  if (config.enableKeepAlive)
    socket.once('connect', () => socket.setKeepAlive(true, config.keepAliveInitialDelay));
  return socket.setNoDelay(true);
}
