import dns from 'node:dns';
import { Socket, type LookupFunction } from 'node:net';
import type pg from 'pg';
import type { Link } from '../../../runtime/adapter.js';
import { ConnectionNotEstablishedError } from '../../../runtime/errors.js';
import type { Given } from '../../shared/config/source.js';
import { socketOf } from '../driver.js';
import type { Host, HostList, Target } from '../config/host-list.js';
import { race, type Attempt } from './host-race.js';
import { isPermanent } from './permanent.js';
import type { Session } from '../session.js';
import { tracedLinks } from '../untraced.js';

const LONGEST_HEAD_START_MS = 1000;
/** For each of several hosts, where no timeout is set. */
const HOST_LIMIT_MS = 10_000;

const IS_STANDBY = 'pg_catalog.pg_is_in_recovery()';
const IS_READ_ONLY = "pg_catalog.current_setting('transaction_read_only') = 'on'";

/** What must hold on the server, and what it is if not. */
const TESTS: Record<Exclude<Target, 'any'>, [condition: string, otherwise: string]> = {
  'read-write': [`NOT ${IS_READ_ONLY}`, 'The session is read-only'],
  'read-only': [IS_READ_ONLY, 'The session is not read-only'],
  primary: [`NOT ${IS_STANDBY}`, 'The server is a standby'],
  standby: [IS_STANDBY, 'The server is not a standby'],
  'prefer-standby': [IS_STANDBY, 'The server is not a standby'],
};

/** The link of one attempt at one host. */
export interface HostLink extends Link {
  readonly target?: Target;
  readonly isRandom?: boolean;
}

class WrongKind extends Error {}

export async function assertKind(session: Session, { target = 'any' }: HostLink): Promise<void> {
  if (target === 'any') return;
  const [condition, otherwise] = TESTS[target];
  // The answer is a count of rows, which no type parser can change.
  if ((await session.query(`SELECT WHERE ${condition}`)).length === 0) throw new WrongKind(otherwise);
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
  const connect = socket.connect.bind(socket);
  const options = { host: client.host, port: client.port, lookup: lookUpShuffled, autoSelectFamily: true };
  Object.assign(socket, { connect: () => connect(options) });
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
