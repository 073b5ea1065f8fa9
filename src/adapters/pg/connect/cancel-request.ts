import { Socket, type SocketConnectOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import type pg from 'pg';
import { cancelKey, connectionLike, socketOf } from '../driver.js';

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

/** pg still takes it for a socket to the host's name, which is what TLS checks. */
function socketTo(address: SocketConnectOpts): Socket {
  const socket = new Socket();
  const connect = socket.connect.bind(socket);
  return Object.assign(socket, { connect: () => connect(address) });
}

/** Over TLS if the session is: the request holds a secret, and some proxies route by the name in the handshake. */
function send(client: pg.Client, stream: Duplex, signal: AbortSignal): Promise<Delivery> {
  return new Promise((resolve) => {
    const connection = connectionLike(client, stream);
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
export function cancelRequester(client: pg.Client, ownStream: unknown): RequestCancel {
  const address = addressOf(client);
  const socket: Socket & { _parent?: unknown } = socketOf(client);
  const newStream = (): Duplex | undefined => {
    if (!ownStream) return address && socketTo(address);
    const stream = typeof ownStream === 'function' ? (ownStream as (config: object) => Duplex)({}) : socket;
    return stream === socket || stream === socket._parent ? undefined : stream;
  };
  return async (signal) => {
    try {
      const stream = newStream();
      return stream ? await send(client, stream, signal) : 'unsent';
    } catch {
      return 'unsent';
    }
  };
}
