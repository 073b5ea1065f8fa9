import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { detached } from '../../runtime/environment.js';
import { ConfigError } from '../../runtime/errors.js';
import { watchFirstArgument, watchOf } from '../../pool/for-integrations.js';
import type { Registry } from '../../rails/registry.js';
import { routesBehind, routesOf } from '../../rails/routes.js';
import type { PoolOrDropIn } from '../drop-ins.js';
import { inUrl } from './hosts.js';
import { resolveOptions, type DashboardOptions } from './options.js';
import { Recorders, type ListPools } from './recorders.js';
import { respond, type Site } from './respond.js';

/** A running dashboard, made by {@link startDashboard}. */
export interface Dashboard extends AsyncDisposable {
  /** Where to open it. */
  readonly url: string;
  /** Cuts off its viewers, frees the port and stops recording. Calling it again is harmless. */
  close(): Promise<void>;
}

/** With one report in flight on each, this bounds what stalled viewers can hold. */
const MOST_SOCKETS = 64;
const SILENT_SOCKET_MS = 15_000;
/** How soon a registry's new pool is recorded while nobody is looking. */
const UPDATE_PERIOD_MS = 1000;
const WILDCARDS: Record<string, string | undefined> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

async function listen(site: Site, host: string, port: number): Promise<Server> {
  const server = createServer((request, response) => respond(site, request, response));
  server.maxConnections = MOST_SOCKETS;
  server.setTimeout(SILENT_SOCKET_MS).on('connection', (socket) => socket.unref());
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    const fix = 'Choose another port or host, or leave both out for a free port on loopback.';
    throw new ConfigError(`The dashboard cannot listen on ${inUrl(host)}:${port} (${code}). ${fix}`, {
      cause,
    });
  }
  // A failure to accept, as when file descriptors run out, costs one viewer a retry.
  return server.on('error', () => {}).unref();
}

async function serve(recorders: Recorders, options: ReturnType<typeof resolveOptions>): Promise<Dashboard> {
  const hosts = [inUrl(options.host), ...options.allowedHosts];
  const site: Site = { hosts, report: (key) => recorders.report(key) };
  const server = await listen(site, options.host, options.port);
  recorders.update();
  const timer = setInterval(() => recorders.update(), UPDATE_PERIOD_MS).unref();

  let closed: Promise<void> | undefined;
  const close = (): Promise<void> =>
    (closed ??= new Promise((resolve) => {
      clearInterval(timer);
      recorders.stop();
      server.close(() => resolve());
      server.closeAllConnections();
    }));
  const { address, port } = server.address() as AddressInfo;
  return {
    url: `http://${inUrl(WILDCARDS[address] ?? address)}:${port}/`,
    close,
    [Symbol.asyncDispose]: close,
  };
}

function poolsOf(target: unknown): ListPools {
  const routes = routesOf(target) ?? routesBehind.get(target as object);
  if (routes) return () => [...routes.entries()].map(([key, pool]) => [key, watchOf(pool)!]);
  const expected = 'a drop-in, a pool from createPool, or a registry from createRegistry';
  const watch = watchFirstArgument('startDashboard', target, expected);
  return () => [[watch.config, watch]];
}

/**
 * Serves a read-only page that shows a pool, a drop-in, or each pool of a registry or a routing pool, as it runs. It listens on loopback
 * unless told otherwise, and does not keep the process alive.
 *
 * @example
 * ```ts
 * import type { Pool } from 'leasehold';
 * import { startDashboard } from 'leasehold/inspect';
 * declare const pool: Pool<unknown>;
 *
 * const dashboard = await startDashboard(pool);
 * console.log(`Watch the pool at ${dashboard.url}`);
 * ```
 */
export async function startDashboard<C>(
  poolOrRegistry: PoolOrDropIn<C> | Registry<C>,
  options?: DashboardOptions,
): Promise<Dashboard> {
  const recorders = new Recorders(poolsOf(poolOrRegistry));
  const resolved = resolveOptions(options);
  return detached(() => serve(recorders, resolved));
}
