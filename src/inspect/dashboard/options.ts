import { isIP } from 'node:net';
import * as is from '../../runtime/checks.js';
import type { Numeric } from '../../runtime/config.js';
import { hostnameOf, inUrl } from './hosts.js';

/** The options of {@link startDashboard}. */
export interface DashboardOptions {
  /** Default 0: any free port. */
  port?: Numeric;
  /** The address to listen on. Default `127.0.0.1`. There is no login: whoever can reach it can read it. */
  host?: string | undefined;
  /** Further names that viewers may reach it by, such as a proxy's. Loopback and its own address always do. */
  allowedHosts?: readonly string[] | undefined;
}

const port: is.Check<number> = (value, key) => {
  const number = is.finiteCount(value, key);
  if (number > 65_535) throw is.invalid(key, 'a port from 0 to 65535', value);
  return number;
};

const host: is.Check<string> = (value, key) => {
  const name = is.label(value, key).replace(/^\[(.*)\]$/, '$1');
  if (isIP(name) || hostnameOf(name) === name.toLowerCase()) return name;
  throw is.invalid(key, "a name or an address with no scheme or port, such as 'localhost'", value);
};

const allowedHosts: is.Check<string[]> = (value, key) => {
  if (!Array.isArray(value)) throw is.invalid(key, "an array of names, such as ['pool.internal']", value);
  return value.map((each) => inUrl(host(each, `Each of ${key}`)));
};

const ADVICE = { hostname: 'use host', address: 'use host' };

export function resolveOptions(options: unknown): { port: number; host: string; allowedHosts: string[] } {
  const given = is.checkOptions('startDashboard', options, { port, host, allowedHosts }, ADVICE);
  return { port: 0, host: '127.0.0.1', allowedHosts: [], ...given };
}
