import type pg from 'pg';
import {
  asReason,
  distrustAfter,
  isAtRest,
  isInTransaction,
  isSubmittable,
} from '../../adapters/pg/for-drop-in.js';
import type { Lease } from '../../index.js';
import { connectionOf, isLeftOpenByGuest, watchOf, type PoolWatch } from '../../pool/for-integrations.js';
import type { Pool as Leasehold } from '../../pool/pool.js';
import {
  ConnectionTimeoutError,
  LeaseEndedError,
  PoolClosedError,
  UsageError,
} from '../../runtime/errors.js';
import { realClearTimeout, realSetTimeout } from '../../runtime/real-timers.js';
import { attach, behindView } from '../../views/index.js';
import { announce, Lending } from '../drop-in/index.js';
import { acceptEvictions } from './compat/postgraphile.js';
import { AFTER_END, SECOND_RELEASE, TIMEOUT } from './messages.js';

export type DropIn = pg.Pool & { readonly leasehold: Leasehold<pg.Client> };

const LEFT_OPEN =
  'pool.query() left a transaction open. It is rolled back, because the next pool.query() may get another ' +
  'client, and this one may go to another caller. Use pool.transaction(), or hold a client for all of it: ' +
  'const client = await pool.connect(), then client.query(), and client.release() in a finally.';

const CLEANING_WAIT_MS = 1000;

type Query = (
  config: unknown,
  values: unknown,
  callback: (error: unknown, result: unknown) => void,
) => unknown;

const signalOf = (config: unknown): AbortSignal | undefined =>
  typeof config === 'object' ? ((config as pg.QueryConfig | null)?.signal ?? undefined) : undefined;

function borrow(
  pool: DropIn,
  lending: Lending<pg.Client>,
  signal?: AbortSignal,
): Promise<Lease<pg.PoolClient>> {
  if (pool.ending && !lending.isUnderWay) throw new PoolClosedError(AFTER_END);
  return lending.borrow(signal) as Promise<Lease<unknown>> as Promise<Lease<pg.PoolClient>>;
}

/** The error was made in a timer or a socket's handler. This gives it a stack that leads to the caller. */
export function rethrowForCaller(error: unknown): never {
  if (error instanceof ConnectionTimeoutError) error.message = `${TIMEOUT}. ${error.message}`;
  if (error instanceof Error && Object.isExtensible(error)) Error.captureStackTrace(error, rethrowForCaller);
  throw asReason(error);
}

function releaseAgain(): never {
  const error = new LeaseEndedError('released');
  error.message = `${SECOND_RELEASE}. ${error.message}`;
  throw error;
}

/**
 * What a lent client has beyond pg's own. Where an ORM keeps its clients, V8 would come to make a literal in the old
 * heap, along with the function in it and so the whole lease.
 */
class PoolMembers {
  readonly release: pg.PoolClient['release'];

  constructor(release: pg.PoolClient['release']) {
    this.release = release;
  }
}

export async function connect(pool: DropIn): Promise<pg.PoolClient> {
  const lending = Lending.of(pool.leasehold);
  let lease: Lease<pg.PoolClient>;
  try {
    lease = await borrow(pool, lending);
  } catch (error) {
    rethrowForCaller(error);
  }
  const client = lease.connection;
  // Each of its borrowers may listen for errors, as TypeORM's do, and Node would take that for a leak.
  if (lending.isShared(lease)) behindView(client).setMaxListeners(0);
  let isReleased = false;
  const release = (error?: unknown): void => {
    if (isReleased) releaseAgain();
    isReleased = true;
    // A view that is kept then keeps nothing of this call.
    attach(client, { release: releaseAgain });
    announce(pool, 'release', error, client);
    if (error) void lease.discard();
    else lease.release();
    acceptEvictions(client);
  };
  attach(client, new PoolMembers(release));
  announce(pool, 'acquire', client);
  return client;
}

export function hasBorrowListeners(pool: DropIn): boolean {
  return pool.listenerCount('acquire') + pool.listenerCount('release') > 0;
}

export async function query(
  pool: DropIn,
  config: unknown,
  values: unknown,
  lease?: Lease<pg.PoolClient>,
): Promise<unknown> {
  const lending = Lending.of(pool.leasehold);
  try {
    // A `catch` call would cost a turn, and send this query only after the last borrower's caller has run.
    lease ??= await borrow(pool, lending, signalOf(config));
  } catch (error) {
    rethrowForCaller(error);
  }
  // A view guards against the application, which mostly never sees this client.
  const isSeen = hasBorrowListeners(pool) || isSubmittable(config);
  const { watch } = lending;
  const client = isSeen || lending.needsView(lease) ? lease.connection : connectionOf(lease);
  if (isSeen) {
    attach(client, { release: () => lease[Symbol.dispose]() });
    announce(pool, 'acquire', client);
  }
  let failure: unknown = null;
  try {
    return await send(client, config, values);
  } catch (error) {
    distrustAfter(behindView(client), config, error);
    return rethrowForCaller((failure = error));
  } finally {
    if (isSeen) announce(pool, 'release', failure, client);
    lease[Symbol.dispose]();
    if (failure === null && isLeftOpenByGuest(client)) refuseLeftOpen();
    if (!isClean(watch)) await seeCleaned(watch, client, failure);
  }
}

/** pg.Pool's `query` borrows through `connect`, so code that overrides that, say to set a role, expects it to. */
export async function queryThroughConnect(pool: DropIn, config: unknown, values: unknown): Promise<unknown> {
  const client = await new Promise<pg.PoolClient>((resolve, reject) => {
    const returned: unknown = pool.connect((error, lent) => (error ? reject(error) : resolve(lent!)));
    if (returned instanceof Promise) returned.then((lent?: pg.PoolClient) => lent && resolve(lent), reject);
  });
  let failure: unknown = null;
  try {
    return await send(client, config, values);
  } catch (error) {
    distrustAfter(behindView(client), config, error);
    return rethrowForCaller((failure = error));
  } finally {
    const watch = watchOf(pool.leasehold)!;
    client.release();
    if (failure === null && isLeftOpenByGuest(client)) refuseLeftOpen();
    if (!isClean(watch)) await seeCleaned(watch, client, failure);
  }
}

function refuseLeftOpen(): never {
  throw new UsageError(LEFT_OPEN);
}

/** After such a failure, as with `query_timeout`, the query may be running still. */
function isClientSide(failure: unknown): boolean {
  return failure !== null && !('severity' in Object(failure));
}

/** No client is being cleaned or closed, so the one that has just come back was in no transaction. */
function isClean({ counts }: PoolWatch): boolean {
  return counts.cleaning === 0 && counts.closing === 0;
}

/** For a client that `pool.query` has just given back. Rejects if that costs the query its transaction. */
async function seeCleaned(watch: PoolWatch, lent: pg.Client, failure: unknown): Promise<void> {
  const client = behindView(lent);
  const state = watch.stateOf(client);
  // Under a pin, or if `release` was overridden, it has not gone back.
  if ((state !== 'resetting' && state !== 'expired') || isClientSide(failure)) return;
  let isLeftOpen = failure === null && isInTransaction(client);
  // A `release` listener may have sent COMMIT.
  if (isLeftOpen && !isAtRest(client)) client.once('drain', () => (isLeftOpen = isInTransaction(client)));
  // pg reports an SQL error just before the server is ready again. Unless the caller waits for that, its
  // next query finds no idle client, and opens another.
  if (state === 'resetting') await untilCleaned(watch, client);
  if (isLeftOpen) refuseLeftOpen();
}

/** The caller's answer is known, so a link that has gone silent must not hold it up. */
function untilCleaned(watch: PoolWatch, client: pg.Client): Promise<void> {
  return new Promise((resolve) => {
    const timer = realSetTimeout(resolve, CLEANING_WAIT_MS);
    void watch
      .until(() => watch.stateOf(client) !== 'resetting')
      .then(() => (realClearTimeout(timer), resolve()));
  });
}

function send(client: pg.PoolClient, config: unknown, values: unknown): Promise<unknown> {
  return new Promise((resolve, reject) => {
    // A cursor never calls back, so only the client can tell when it is done.
    if (isSubmittable(config)) client.once('drain', resolve).once('error', reject);
    (client as { query: Query }).query(config, values, (error, result) =>
      error ? reject(error) : resolve(result),
    );
  });
}
