import type { Socket } from 'node:net';
import { createClient, ErrorReply, type RedisClientOptions } from 'redis';
import type { Link } from '../../runtime/adapter.js';
import { ConfigError } from '../../runtime/errors.js';
import { checkingOptions } from '../shared/config/invalid-url.js';
import { connectOrAbandon } from '../shared/socket.js';
import { guardCache } from './cache.js';
import type { CommandTable } from './command-table.js';
import { checkMembers, PLAIN_REPLY, unknownDriverError, type Client } from './driver.js';
import { connectUnderTls, socketUnderTls } from './config/keepalive.js';
import { passOnOptions } from './duplicates.js';
import { QueryLimit } from './query-limit.js';
import { Session, sessionOf } from './session.js';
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
  checkMembers(client);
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
async function answerTo(ping: Promise<unknown>): Promise<void> {
  try {
    await ping;
  } catch (error) {
    if (!(error instanceof ErrorReply && error.message.startsWith('NOPERM'))) throw error;
  }
}

/** Every user may send HELLO, where ROLE is for administrators. Undefined if the server does not say. */
async function roleOf(client: Client): Promise<unknown> {
  const reply = await client.sendCommand(['HELLO'], PLAIN_REPLY).catch(() => undefined);
  return Array.isArray(reply)
    ? reply[reply.indexOf('role') + 1]
    : (reply as { role?: unknown } | undefined)?.role;
}

/** Gives false for a connection whose server has been demoted: its name may well lead to the new primary by now. */
export async function ping(client: Client): Promise<boolean> {
  const asked = sessionOf(client)!.wasPrimary ? roleOf(client) : undefined;
  const [role] = await Promise.all([asked, answerTo(client.sendCommand(['PING']))]);
  return role !== 'replica';
}

/** Pings by both of the driver's routes, and checks that the session hears each. */
function pingAndListen(session: Session): Promise<unknown> {
  const { client } = session;
  const routes = {
    'queue.addCommand': () => client.sendCommand(['PING']),
    'queue.addBatch': () => client.multi().addCommand(['PING']).execAsPipeline(),
  };
  const answers = Object.entries(routes).map(async ([member, send]) => {
    session.used = false;
    const answer = answerTo(send());
    const unheard = !session.used ? member : session.isAtRest ? 'queue.pendingCount' : undefined;
    await answer;
    if (unheard) throw unknownDriverError(unheard);
  });
  return Promise.all(answers);
}

/** A server that is still loading its data accepts the handshake, and refuses the ping. */
async function greet(
  session: Session,
  { disableClientInfo }: RedisClientOptions,
  table: CommandTable,
): Promise<void> {
  const { client } = session;
  await client.connect();
  const pinged = pingAndListen(session);
  // That option is for servers and proxies that have only the commands on keys.
  if (disableClientInfo) return void (await pinged);
  const asked = client.sendCommand(['CLIENT', 'ID']).catch(() => {});
  const [id, role] = await Promise.all([asked, roleOf(client), table.learn(client), pinged]);
  session.serverId = Number(id) || undefined;
  session.wasPrimary = role === 'master';
}

export async function connect(
  given: RedisClientOptions,
  link: Link,
  limitMs: number,
  table: CommandTable,
): Promise<Client> {
  const { signal, broken } = link;
  const options = checkingOptions('redisAdapter', given.url, () => withoutUnixUrl(given));
  const socket = socketUnderTls(options);
  const client = createSingleUseClient(options, signal, socket);
  const session = new Session(client, link, table);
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
        await greet(session, options, table);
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
