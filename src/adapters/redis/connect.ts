import type { Socket } from 'node:net';
import { createClient, ErrorReply, type RedisClientOptions } from 'redis';
import type { Link } from '../../runtime/adapter.js';
import { ConfigError } from '../../runtime/errors.js';
import { checkingOptions } from '../shared/config/invalid-url.js';
import { connectOrAbandon } from '../shared/socket.js';
import { guardCache } from './cache.js';
import type { Client } from './driver.js';
import { connectUnderTls, socketUnderTls } from './config/keepalive.js';
import { passOnOptions } from './offspring.js';
import { QueryLimit } from './query-limit.js';
import { Session } from './session.js';
import { withoutUnixUrl } from './config/unix-url.js';

/** The driver must never swap a socket by itself: the new one would lack its borrower's WATCH, and `onConnect`. */
function createSingleUseClient(
  options: RedisClientOptions,
  signal: AbortSignal,
  socket: Socket | undefined,
): Client {
  const client = checkingOptions('redisAdapter', options.url, () =>
    createClient({
      maintNotifications: 'disabled',
      ...options,
      disableOfflineQueue: true,
      // Only the signal can stop a socket that has not connected yet.
      socket: {
        ...options.socket,
        ...(socket && { socket }),
        reconnectStrategy: false,
        signal,
      } as RedisClientOptions['socket'],
    }),
  ) as unknown as Client;
  if (typeof client._getQueue?.().pendingCount !== 'number') {
    throw new ConfigError(
      'redisAdapter: this version of node-redis does not show its commands, so a dirty connection could not ' +
        'be told from a clean one. Install redis 5.12 or later.',
    );
  }
  return client;
}

/** Redis repeats the arguments of a command that it does not know, and those of these two are the password. */
function withoutPassword(error: unknown): unknown {
  const [, name] =
    (error instanceof ErrorReply && /unknown command .(HELLO|AUTH)/i.exec(error.message)) || [];
  if (name === undefined) return error;
  const fix =
    name === 'HELLO'
      ? 'Use the older protocol: pass { url, RESP: 2 }, or with version 5 of the redis package leave RESP out.'
      : 'Leave out the password.';
  return new ConfigError(`redisAdapter: this server has no ${name} command. ${fix}`);
}

/** A user who may not PING has had an answer all the same. */
export async function ping(client: Client): Promise<void> {
  try {
    await client.sendCommand(['PING']);
  } catch (error) {
    if (!(error instanceof ErrorReply && error.message.startsWith('NOPERM'))) throw error;
  }
}

/** A server that is still loading its data accepts the handshake, and refuses the ping. */
async function greet(session: Session, { disableClientInfo }: RedisClientOptions): Promise<void> {
  const { client } = session;
  await client.connect();
  // That option is for servers and proxies that have no CLIENT command.
  const asked = disableClientInfo ? undefined : client.sendCommand(['CLIENT', 'ID']).catch(() => {});
  const [id] = await Promise.all([asked, ping(client)]);
  session.serverId = Number(id) || undefined;
}

export async function connect(
  given: RedisClientOptions,
  { signal, broken }: Link,
  limitMs: number,
): Promise<Client> {
  const options = checkingOptions('redisAdapter', given.url, () => withoutUnixUrl(given));
  const socket = socketUnderTls(options);
  const client = createSingleUseClient(options, signal, socket);
  const session = new Session(client);
  guardCache(client.clientSideCache);
  passOnOptions(client, options);
  // A socket can still fail while it is being abandoned.
  const ignore = (): void => {};
  client._self.on('error', ignore);
  try {
    await connectOrAbandon(
      signal,
      () => (destroy(client), socket?.destroy()),
      async () => {
        if (socket) await connectUnderTls(socket, client.options.socket);
        await greet(session, options);
      },
    );
  } catch (error) {
    throw withoutPassword(session.refusal ?? error);
  }
  delete client.options.socket.signal;
  if (socket) delete client.options.socket.socket;
  session.reportTo(broken);
  if (limitMs < Infinity) session.limit = new QueryLimit(limitMs, broken);
  client._self.off('error', ignore);
  return client;
}

/** Closes a client in any condition. Redis drops a blocked or subscribed client as soon as its socket closes. */
export function destroy(client: Client): void {
  try {
    client.destroy();
  } catch {
    // Some versions throw if it is closed already.
  }
}
