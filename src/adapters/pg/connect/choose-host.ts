import dns from 'node:dns';
import { Socket, type LookupFunction } from 'node:net';
import type pg from 'pg';
import type { Link } from '../../../runtime/adapter.js';
import { ConnectionNotEstablishedError } from '../../../runtime/errors.js';
import type { Given } from '../../shared/config/source.js';
import { socketOf } from '../driver.js';
import type { Host, HostList, Target } from '../config/host-list.js';
import { redirect } from './dial.js';
import { race, type Attempt } from './host-race.js';
import { isPermanent } from './permanent.js';
import { assertTarget, WrongKind, type Ask } from './server-role.js';
import { tracedLinks } from '../untraced.js';

const LONGEST_HEAD_START_MS = 1000;
/** For each of several hosts, where no timeout is set. */
const HOST_LIMIT_MS = 10_000;

/** The link of one attempt at one host. */
export interface HostLink extends Link {
  readonly target?: Target;
  readonly isRandom?: boolean;
}

export function assertKind(session: { query: Ask }, { target = 'any' }: HostLink): Promise<void> {
  return assertTarget((sql) => session.query(sql), target);
}

function shuffled<T>(items: readonly T[]): T[] {
  const left = [...items];
  return items.map(() => left.splice(Math.floor(Math.random() * left.length), 1)[0]!);
}

const lookUpShuffled: LookupFunction = (name, options, done) =>
  dns.lookup(name, { ...options, all: true }, (error, all) => done(error, error ? [] : shuffled(all)));

/** libpq balances among the addresses of one name too. For a client that has yet to connect. */
export function shuffleAddresses(client: pg.Client): void {
  const socket = socketOf(client);
  if (!(socket instanceof Socket) || client.host.startsWith('/')) return;
  redirect(socket, { host: client.host, port: client.port, lookup: lookUpShuffled, autoSelectFamily: true });
}

function noHostError(target: Target, failures: ReadonlyMap<Host, unknown>): Error {
  const lines = [...failures].map(([{ label }, error]) => {
    const { message, code } = Object(error) as NodeJS.ErrnoException;
    return `\n  ${label}: ${message || code}`;
  });
  const wanted = target === 'any' ? '' : ` with target_session_attrs=${target}`;
  return new ConnectionNotEstablishedError(`No host gave a connection${wanted}.${lines.join('')}`, {
    cause: new AggregateError(failures.values()),
  });
}

interface Driver {
  connect(given: Given, link: HostLink): Promise<pg.Client>;
  disconnect(client: pg.Client): Promise<void>;
}

/** Connects to the first host that answers and is of the kind asked for. As in libpq, a refused login ends the search. */
export async function chooseHost(list: HostList, link: Link, driver: Driver): Promise<pg.Client> {
  const { hosts, isRandom } = list;
  const failures = new Map<Host, unknown>();
  /** Only the connection that is chosen is the pool's concern. */
  const chosen: { client?: pg.Client | undefined } = {};

  const attemptAt = (host: Host, target: Target): Attempt<pg.Client> => ({
    async connect(signal) {
      const own: { client?: pg.Client } = {};
      const broken = (error: unknown): void =>
        void (own.client && own.client === chosen.client && link.broken(error));
      const hostLink = { ...link, signal, broken, target, isRandom };
      if (tracedLinks.has(link)) tracedLinks.add(hostLink);
      return (own.client = await driver.connect(host.given, hostLink));
    },
    failed(error) {
      const isWrongKind = error instanceof WrongKind;
      if (isPermanent(error) || (hosts.length === 1 && !isWrongKind)) throw error;
      const isNews = !(failures.get(host) instanceof WrongKind);
      failures.set(host, error);
      return isWrongKind && isNews && target === 'prefer-standby' ? attemptAt(host, 'any') : undefined;
    },
  });

  const timeoutMs = Math.min(
    Number(hosts[0]!.given.connectionTimeoutMillis) || Infinity,
    link.connectTimeoutMs ?? Infinity,
  );
  const limitMs = timeoutMs === Infinity && hosts.length > 1 ? HOST_LIMIT_MS : timeoutMs;
  chosen.client = await race(
    (isRandom ? shuffled(hosts) : hosts).map((host) => attemptAt(host, list.target)),
    {
      signal: link.signal,
      limitMs,
      headStartMs: Math.min(LONGEST_HEAD_START_MS, limitMs / (2 * hosts.length)),
      discard: (client) => void driver.disconnect(client).catch(() => {}),
    },
  );
  if (chosen.client === undefined) throw noHostError(list.target, failures);
  return chosen.client;
}
