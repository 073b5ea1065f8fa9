import { once } from 'node:events';
import { Socket, type TcpSocketConnectOpts } from 'node:net';
import type { RedisClientOptions } from 'redis';
import { KEEPALIVE_DELAY_MS } from '../../shared/socket.js';

type SocketOptions = Partial<TcpSocketConnectOpts> & { tls?: boolean; path?: string; socket?: unknown };

const DEFAULT_PORT = 6379;

/**
 * node-redis asks for TCP keepalive, but `tls.connect` ignores that, and the driver shows its socket to nobody.
 * So for TLS this gives the socket to run over, not yet connected.
 */
export function socketUnderTls({ url, socket }: RedisClientOptions): Socket | undefined {
  const given = (socket ?? {}) as SocketOptions;
  const isTls = given.tls === true || /^\s*rediss:/i.test(url ?? '');
  if (!isTls || given.keepAlive === false || given.path || given.socket) return undefined;
  const { noDelay = true, keepAliveInitialDelay = KEEPALIVE_DELAY_MS } = given;
  return new Socket({ noDelay, keepAlive: true, keepAliveInitialDelay } as object);
}

/** `options` are the client's, in which the driver has spelled the URL out. */
export async function connectUnderTls(socket: Socket, options: object): Promise<void> {
  const { port = DEFAULT_PORT } = options as SocketOptions;
  await once(socket.connect({ ...options, port }), 'connect');
}
