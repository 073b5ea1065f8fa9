import type { EventEmitter } from 'node:events';
import pg from 'pg';
import { markEntries } from '../../pool/for-integrations.js';
import type { Registry } from '../../rails/registry.js';
import { PoolClosedError } from '../../runtime/errors.js';
import { announce, forwardStalls, Router, type Lending, type RoutingOptions } from '../drop-in/index.js';
import { warnOfListeners } from './announce.js';
import { answer, toConnectArguments } from './answer.js';
import { refusalOf } from './compat/patches.js';
import { AFTER_END, SECOND_END } from './messages.js';
import { Pool } from './pool.js';

const EVENTS = ['connect', 'acquire', 'release', 'remove', 'error', 'stall'];

type Method = (...args: unknown[]) => unknown;

/** The pg.Pool face of each pool that `createPool` made. */
const faces = new WeakMap<object, Pool>();

function poolOf({ dropIn, pool }: Lending<pg.Client>): Pool {
  if (dropIn !== undefined) return dropIn as Pool;
  if (!faces.has(pool)) {
    const face = Reflect.construct(pg.Pool, [], Pool) as Pool;
    forwardStalls(face, pool);
    faces.set(pool, Object.defineProperty(face, 'leasehold', { value: pool }));
  }
  return faces.get(pool)!;
}

const POSTGRES = {
  entry: 'leasehold/pg',
  isOwn: ({ dropIn, pool }: Lending<unknown>): boolean =>
    dropIn === undefined ? pool.config.adapter.takesSettings === true : dropIn instanceof pg.Pool,
};

/** Callers see it as a `Pool`, which has pg's types, overloads and all. */
class RoutingPool extends pg.Pool {
  readonly #router: Router<pg.Client>;
  /** For each event, the listener by which the registry's pools pass it on. */
  readonly #forwarders = EVENTS.map(
    (event) => [event, (...args: unknown[]) => announce(this, event, ...args)] as const,
  );

  constructor(router: Router<pg.Client>) {
    super();
    this.#router = router;
    router.standBehind(this);
    const { options } = this;
    const sum = (
      count: 'totalCount' | 'idleCount' | 'waitingCount' | 'expiredCount',
    ): PropertyDescriptor => ({
      get: () => router.all().reduce((total, lending) => total + poolOf(lending)[count], 0),
    });
    Object.defineProperties(this, {
      leasehold: { get: () => router.underneath() },
      // A library may read these before the registry has any pool.
      options: {
        enumerable: false,
        get() {
          const lending = router.find();
          return lending ? poolOf(lending).options : options;
        },
      },
      totalCount: sum('totalCount'),
      idleCount: sum('idleCount'),
      waitingCount: sum('waitingCount'),
      expiredCount: sum('expiredCount'),
    });
  }

  override connect(...args: unknown[]): never {
    return this.#send('connect', args) as never;
  }

  override query(...args: unknown[]): never {
    return this.#send('query', args) as never;
  }

  override end(callback?: unknown): never {
    return answer(this, this.#end(), callback) as never;
  }

  async transaction(work: () => unknown, options?: object): Promise<unknown> {
    return this.#target().transaction(work, options);
  }

  withSettings(settings: unknown, work: () => unknown): Promise<unknown> {
    return refusalOf('withSettings') ?? this.#router.withSettings(settings, work);
  }

  #send(method: 'connect' | 'query', args: unknown[]): unknown {
    let target: Pool;
    try {
      target = this.#target();
    } catch (error) {
      const toArguments = method === 'connect' ? toConnectArguments : undefined;
      return answer<never>(this, Promise.reject(error), args.at(-1), toArguments);
    }
    return (target[method] as Method)(...args);
  }

  #target(): Pool {
    const lending = this.#router.current();
    if (this.ending && !lending.isUnderWay) throw new PoolClosedError(AFTER_END);
    const target = poolOf(lending);
    this.#forwardEventsOf(target);
    return target;
  }

  /** Only those that are listened for: a listener for `acquire` slows queries, and one for `stall` silences a warning. */
  #forwardEventsOf(target: EventEmitter): void {
    for (const [event, forward] of this.#forwarders) {
      const isWanted = this.listenerCount(event) > 0;
      if (isWanted !== target.listenerCount(event, forward) > 0)
        target[isWanted ? 'on' : 'off'](event, forward);
    }
  }

  async #end(): Promise<void> {
    if (this.ending) throw new PoolClosedError(SECOND_END);
    Object.assign(this, { ending: true });
    await this.#router.end();
    Object.assign(this, { ended: true });
  }
}

markEntries(RoutingPool.prototype, ['connect', 'query', 'transaction']);

/**
 * Gives one `pg.Pool` whose every borrow goes to the registry's pool that `connectedTo` has chosen. So an ORM that is
 * built on it once follows roles, shards and `preventWrites`. Its `leasehold` is that of the chosen pool, its counts
 * are the sums over all, and its `end()` ends all.
 *
 * @example
 * ```ts
 * import { createRegistry } from 'leasehold';
 * import { Pool, routingPool } from 'leasehold/pg';
 *
 * const registry = createRegistry();
 * registry.establish(new Pool({ connectionString: process.env.DATABASE_URL }));
 * registry.establish(new Pool({ connectionString: process.env.REPLICA_URL }), { role: 'reading' });
 *
 * const pool = routingPool(registry);
 * await registry.connectedTo({ role: 'reading' }, () => pool.query('select count(*) from users'));
 * ```
 */
export function routingPool<C>(registry: Registry<C>, options?: RoutingOptions): Pool {
  const pool = new RoutingPool(new Router(registry, options, POSTGRES));
  warnOfListeners(pool);
  return pool as pg.Pool as Pool;
}
