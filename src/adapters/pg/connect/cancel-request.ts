import { Socket, type SocketConnectOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import type pg from 'pg';
import type { FreshOptions } from '../../shared/config/plan.js';
import { asReadByPg } from '../config/as-read.js';
import { cancelKey, connectionLike, socketOf } from '../driver.js';
import { redirect } from './dial.js';

/** How long a cancel waits for today's certificate. */
const RENEWAL_MS = 400;
const RENEWED = ['cert', 'key', 'passphrase', 'pfx', 'secureContext', 'ca', 'crl'] as const;

type Fresh = FreshOptions<pg.ClientConfig>;

/** `unsure` is for a request that was sent and not seen to be taken, and so may yet arrive. */
export type Delivery = 'delivered' | 'unsent' | 'unsure';

/** Asks the server to end whatever one session is running. Gives up when `signal` aborts. */
export type RequestCancel = (signal: AbortSignal) => Promise<Delivery>;

/** The very server that this client reached, whatever DNS says by now. */
function addressOf(client: pg.Client): SocketConnectOpts | undefined {
  if (client.host.startsWith('/')) return { path: `${client.host}/.s.PGSQL.${client.port}` };
  const { remoteAddress, remotePort } = socketOf(client);
  return remoteAddress && remotePort ? { host: remoteAddress, port: remotePort } : undefined;
}

/**
 * A session can outlive the certificate that it logged in with, so one that has a certificate takes today's. If that
 * is not to be had at once, the old one may still do.
 */
async function currentTls(
  client: pg.Client,
  fresh: Fresh | undefined,
  signal: AbortSignal,
): Promise<unknown> {
  const old = client.ssl as ConnectionOptions | boolean;
  if (!fresh || typeof old !== 'object' || !(old.cert || old.pfx || old.secureContext)) return old;
  let timer: NodeJS.Timeout | undefined;
  try {
    const tooLate = new Promise<undefined>(
      (resolve) => (timer = setTimeout(() => resolve(undefined), RENEWAL_MS)),
    );
    const options = await Promise.race([fresh(signal), tooLate]);
    const current = options && asReadByPg(options).ssl;
    return current ? { ...old, ...Object.fromEntries(RENEWED.map((key) => [key, current[key]])) } : old;
  } catch {
    return old;
  } finally {
    clearTimeout(timer);
  }
}

/** Over TLS if the session is: the request holds a secret, and some proxies route by the name in the handshake. */
function send(client: pg.Client, stream: Duplex, ssl: unknown, signal: AbortSignal): Promise<Delivery> {
  return new Promise((resolve) => {
    const connection = Object.assign(connectionLike(client, stream), { ssl });
    let isSent = false;
    const end = (ifSent: Delivery): void => {
      signal.removeEventListener('abort', fail);
      resolve(isSent ? ifSent : 'unsent');
      connection.stream.destroy();
    };
    const fail = (): void => end('unsure');
    signal.addEventListener('abort', fail);
    // The server says nothing, and hangs up once it has signalled the backend.
    connection.on('error', fail).on('end', () => end('delivered'));
    connection.on(client.ssl ? 'sslconnect' : 'connect', () => {
      isSent = true;
      connection.cancel(...cancelKey(client));
    });
    if (client.ssl && connection.sslNegotiation !== 'direct') {
      connection.on('connect', () => connection.requestSsl());
    }
    connection.connect(client.port, client.host);
  });
}

/** For a client that has just connected. `ownStream` is pg's option `stream`, which may lead anywhere. */
export function cancelRequester(client: pg.Client, ownStream: unknown, fresh?: Fresh): RequestCancel {
  const address = addressOf(client);
  const socket: Socket & { _parent?: unknown } = socketOf(client);
  const newStream = (): Duplex | undefined => {
    if (!ownStream) return address && redirect(new Socket(), address);
    const stream = typeof ownStream === 'function' ? (ownStream as (config: object) => Duplex)({}) : socket;
    return stream === socket || stream === socket._parent ? undefined : stream;
  };
  return async (signal) => {
    try {
      const ssl = await currentTls(client, fresh, signal);
      const stream = signal.aborted ? undefined : newStream();
      return stream ? await send(client, stream, ssl, signal) : 'unsent';
    } catch {
      return 'unsent';
    }
  };
}
