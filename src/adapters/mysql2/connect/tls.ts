import { isIP } from 'node:net';
import { checkServerIdentity, connect, type ConnectionOptions } from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import type { Core } from '../driver.js';

type Ssl = ConnectionOptions & { verifyIdentity?: boolean };

/** Older versions of mysql2 do not pass a revocation list on to Node, so with one the adapter starts TLS itself. */
function startTlsWithList(core: Core, ssl: Ssl, onSecure: (error?: Error) => void): void {
  const { host = 'localhost' } = core.config;
  const socket = connect({
    ...ssl,
    socket: core.stream.removeAllListeners('data'),
    servername: isIP(host) ? undefined : host,
    checkServerIdentity: (_, certificate) =>
      ssl.verifyIdentity ? checkServerIdentity(host, certificate) : undefined,
  });
  core.stream = socket.on('error', onSecure).on('data', (data: Buffer) => core.packetParser.execute(data));
  socket.once('secureConnect', () => {
    socket.off('error', onSecure).on('error', (error: Error) => core._handleNetworkError(error));
    onSecure();
  });
}

/** Call it on a new connection, before the server's greeting has come. */
export function prepareTls(core: Core): void {
  const ssl = core.config.ssl as Ssl | undefined;
  if (ssl?.crl) core.startTLS = (onSecure) => startTlsWithList(core, ssl, onSecure);
}

/**
 * mysql2 resumes a TLS session only for the very same `ssl` object, and a URL or an entry gives a new one for each
 * connect. This has a new connection use the last one's, while the two are equal.
 */
export function tlsSharer(): (core: Core) => void {
  let last: Core['config']['ssl'];
  return ({ config }) => {
    if (!isDeepStrictEqual(config.ssl, last)) last = config.ssl;
    config.ssl = last;
  };
}
