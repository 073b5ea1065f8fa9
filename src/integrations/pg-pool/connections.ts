import type { AsyncResource } from 'node:async_hooks';
import type pg from 'pg';
import {
  comesToRest,
  hasUsefulQueries,
  isAtRest,
  LONGEST_TIMER_MS,
  tracedLinks,
} from '../../adapters/pg/for-drop-in.js';
import { pgAdapter, type PgOptions } from '../../adapters/pg/index.js';
import { quietly } from '../../adapters/shared/config/source.js';
import type { Adapter, Link, ResetOptions } from '../../runtime/adapter.js';
import type { PoolWatch } from '../../pool/for-integrations.js';
import type { Pool as Leasehold } from '../../pool/pool.js';
import { nextTurn } from '../../runtime/real-timers.js';
import {
  announce,
  follow,
  forwardStalls,
  keepAsItIs,
  Lending,
  letQueriesFinish,
  withinLimit,
} from '../drop-in/index.js';
import { forgetAdvisoryLocks, mayHoldAdvisoryLock } from './advisory-locks.js';
import { log } from './announce.js';
import { batchings } from './batching.js';
import { Expiry } from './expiry.js';
import { floorFor, settingsOf, sizeFor } from './options.js';
import { knowingPrismaErrors } from './compat/prisma.js';
import { tracedCallersOf } from './compat/traced-callers.js';

/** What a library has a drop-in await before each connect, and before its options are read for that. */
export const beforeConnect = new WeakMap<pg.Pool, () => Promise<void>>();

function inContextOf<T>(caller: AsyncResource | undefined, work: () => T): T {
  return caller ? caller.runInAsyncScope(work) : work();
}

/**
 * A broken connection's lease ends at its `error`, which takes off the borrower's listeners before pg says `end`.
 * Code that LISTENs reconnects on that, and the connection has no next borrower for it to overhear.
 */
function breakKeepingEndListeners(client: pg.Client, link: Link, error: unknown): void {
  const before = client.listeners('end');
  // Not through a callback: webpack's minifier inlines that here, and confuses its variables with ours.
  link.broken(error);
  const after = client.listeners('end');
  for (const listener of before) if (!after.includes(listener)) client.once('end', listener as () => void);
}

/** The runtime's pool, set up to open and close connections with pg.Pool's options, hooks and events. */
export class Connections {
  readonly leasehold: Leasehold<pg.Client>;
  readonly areBatched: boolean;
  readonly #watch: PoolWatch;
  readonly #pool: pg.Pool;
  readonly #adapter: Adapter<pg.Client>;
  readonly #expiry: Expiry;
  readonly #wipes: boolean;
  /** The traced caller for whom a client was opened, until it has been set up. */
  readonly #openers = new WeakMap<pg.Client, AsyncResource>();
  readonly #announced = new WeakSet<pg.Client>();
  /** Those that the application has had a chance to set up. */
  readonly #hooked = new WeakSet<pg.Client>();

  constructor(pool: pg.Pool) {
    const { config, resetSession, queryTimeoutMs, preparedStatements, batchQueries } = settingsOf(
      pool.options,
    );
    this.areBatched = batchQueries;
    this.#adapter = pgAdapter(
      quietly(() => this.#clientOptions()),
      { resetSession, queryTimeoutMs, preparedStatements },
    );
    const { allowExitOnIdle } = pool.options;
    const adapter: Adapter<pg.Client> = {
      ...this.#adapter,
      ...(!allowExitOnIdle && { ref: undefined }),
      unref: (client) => {
        this.#expiry.wentIdle();
        if (allowExitOnIdle) this.#adapter.unref!(client);
      },
      transactions: knowingPrismaErrors(this.#adapter.transactions!),
      connect: (link) => this.#connect(link),
      disconnect: (client) => this.#disconnect(client),
      reset: (client, how) => this.#reset(client, how),
      isStillNeeded: (client) => mayHoldAdvisoryLock(client),
    };
    this.#pool = pool;
    this.#wipes = resetSession !== false;
    const lending = Lending.create(pool, { ...config, adapter, onConnect: (client) => this.#setUp(client) });
    this.leasehold = lending.pool;
    this.#watch = lending.watch;
    this.#watch.nameOptions({ size: 'max', checkoutTimeoutMs: 'connectionTimeoutMillis' });
    forwardStalls(pool, this.leasehold);
    this.#expiry = new Expiry(this.leasehold, this.#watch);
    // Not minSize, which would open connections too.
    follow(pool.options, 'min', (min) => this.#watch.keepIdle(floorFor(min)));
    follow(
      pool.options,
      'max',
      (max) => sizeFor(max) === this.leasehold.size || this.leasehold.resize(sizeFor(max)),
    );
  }

  /** Read anew for each connect, as people rotate a password by writing to `pool.options`. */
  #clientOptions(): PgOptions {
    const { options } = this.#pool;
    // A spread would lose the password, which pg.Pool hides.
    const copy: PgOptions = Object.defineProperties({}, Object.getOwnPropertyDescriptors(options));
    copy.connectionTimeoutMillis = Math.min(Number(options.connectionTimeoutMillis) || 0, LONGEST_TIMER_MS);
    return copy;
  }

  async #connect(link: Link): Promise<pg.Client> {
    const caller = tracedCallersOf(this.leasehold).next;
    let client: pg.Client | undefined;
    const broken = (error: unknown): void => {
      const wasIdle = client !== undefined && this.#isIdle(client);
      if (client === undefined) link.broken(error);
      else breakKeepingEndListeners(client, link, error);
      if (wasIdle) this.#reportIdleError(error, client!);
    };
    const dial = async (onBroken: Link['broken']): Promise<pg.Client> => {
      const own = { ...link, broken: onBroken };
      if (caller) tracedLinks.add(own);
      return this.#adapter.connect(own);
    };
    const hangUp = (each: pg.Client): unknown => this.#adapter.disconnect(each);
    const open = (): Promise<pg.Client> =>
      batchings.get(this.leasehold)?.connect(dial, hangUp, broken) ?? dial(broken);
    const prepare = beforeConnect.get(this.#pool);
    try {
      client = await inContextOf(caller, prepare ? () => prepare().then<pg.Client>(open) : open);
    } catch (error) {
      log(this.#pool, 'could not connect', error);
      throw error;
    }
    if (caller) this.#openers.set(client, caller);
    log(this.#pool, 'client connected');
    return client;
  }

  async #reset(client: pg.Client, how: ResetOptions | undefined): Promise<unknown> {
    forgetAdvisoryLocks(client);
    // After a wipe the hooks run again, which only those who ask for wipes expect. A close is as safe.
    if (how?.wipe && !this.#wipes && this.#hooked.has(client)) return false;
    const queries = {
      areOver: () => !hasUsefulQueries(client),
      end: (ms?: number) => comesToRest(client, ms),
    };
    if (!how?.wipe && !(await letQueriesFinish(queries, this.#watch))) return false;
    return withinLimit(this.#adapter.reset!(client, how));
  }

  /** For a new connection, and again after each wipe. */
  async #setUp(client: pg.Client): Promise<void> {
    const dropDuplicates = this.#announced.has(client) ? keepAsItIs(client) : undefined;
    const opener = this.#openers.get(client);
    this.#openers.delete(client);
    try {
      await inContextOf(opener, () => this.#runHooks(client));
    } finally {
      dropDuplicates?.();
    }
  }

  async #runHooks(client: pg.Client): Promise<void> {
    const { onConnect, verify } = this.#pool.options;
    if (onConnect || verify || this.#pool.listenerCount('connect') > 0) this.#hooked.add(client);
    if (onConnect) await Promise.resolve(onConnect(client));
    this.#announced.add(client);
    this.#pool.emit('connect', client);
    if (verify) {
      await new Promise<void>((resolve, reject) => {
        verify(client as pg.PoolClient, (error) => (error ? reject(error) : resolve()));
      });
    }
    // A listener is not awaited, as it may itself be waiting for the pool. Its queries are, one after another.
    while (!isAtRest(client) && (await comesToRest(client))) await nextTurn();
  }

  async #disconnect(client: pg.Client): Promise<void> {
    if (this.#watch.counts.open === 0) this.#expiry.stop();
    await this.#adapter.disconnect(client);
    log(this.#pool, 'client removed');
    if (this.#announced.has(client)) announce(this.#pool, 'remove', client);
  }

  #isIdle(client: pg.Client): boolean {
    const state = this.#watch.stateOf(client);
    return state === 'idle' || state === 'verifying' || state === 'suspect';
  }

  #reportIdleError(error: unknown, client: pg.Client): void {
    // Not enumerable, so that logging the error does not log the client.
    Reflect.defineProperty(Object(error) as object, 'client', {
      value: client,
      writable: true,
      configurable: true,
    });
    announce(this.#pool, 'error', error, client);
  }
}
