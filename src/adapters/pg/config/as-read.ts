import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';
import { hidingInvalidUrl } from '../../shared/config/invalid-url.js';

/** Where pg will connect, and how. */
export interface AsRead {
  readonly host: string;
  readonly port: number;
  /** Undefined for plain text. */
  readonly ssl: ConnectionOptions | undefined;
}

/** Asks pg what it makes of its URL, its options and the environment together. It reads the URL's files. */
export function asReadByPg({ connectionString, host, port, ssl }: pg.ClientConfig): AsRead {
  // With PGSSLNEGOTIATION=direct, pg would refuse to be asked about plain text.
  const config = { connectionString, host, port, ssl, sslnegotiation: 'postgres' as const };
  const client = hidingInvalidUrl('pgAdapter', () => new pg.Client(config));
  const given: unknown = client.ssl;
  const own = (typeof given === 'object' ? given : {}) as ConnectionOptions;
  // pg hides the key from a spread.
  const copy = given ? { ...own, ...(own.key && { key: own.key }) } : undefined;
  return { host: client.host, port: client.port, ssl: copy };
}
