import { tiesOfRunningCode, withSettingsFor } from '../../pool/for-integrations.js';
import { Pool } from '../../pool/pool.js';
import { routesBehind, routesOf, type Routes } from '../../rails/routes.js';
import * as is from '../../runtime/checks.js';
import { UsageError } from '../../runtime/errors.js';
import { Lending, type DropInTransactionOptions } from './lending.js';

/** The options of `routingPool`. */
export interface RoutingOptions {
  /** Which of the registry's databases it stands for. Default `primary`. */
  name?: string | undefined;
}

/** The pools that one entry point can lend from. */
interface Kind {
  readonly entry: string;
  isOwn(lending: Lending<unknown>): boolean;
}

const ADVICE = { role: 'give it to connectedTo()', shard: 'give it to connectedTo()' };

/** Finds the pool that `connectedTo` has chosen, for a routing pool. */
export class Router<C> {
  readonly #routes: Routes;
  readonly #name: string;
  readonly #kind: Kind;
  /** The pools that it has routed to. */
  readonly #admitted = new WeakSet<Lending<C>>();

  constructor(registry: unknown, options: unknown, kind: Kind) {
    const routes = routesOf(registry);
    if (!routes)
      throw is.invalid('The first argument of routingPool', 'a registry from createRegistry', registry);
    this.#routes = routes;
    this.#name = is.checkOptions('routingPool', options, { name: is.label }, ADVICE).name ?? 'primary';
    this.#kind = kind;
  }

  /** Has the dashboard show the whole registry when it is given this routing pool. */
  standBehind(routingPool: object): void {
    routesBehind.set(routingPool, this.#routes);
  }

  /** Undefined where `current` throws. It is for the borrow to say why. */
  find(): Lending<C> | undefined {
    try {
      return this.current();
    } catch {
      return undefined;
    }
  }

  /** Throws if the registry has no pool for the running code, or has one of another driver's. */
  current(): Lending<C> {
    const lending = Lending.of(this.#routes.get(this.#name) as Pool<C>);
    if (!this.#admitted.has(lending)) this.#admit(lending);
    return lending;
  }

  /** A routing pool's `leasehold`. In a transaction it is that one's pool, or its hooks would run at once. */
  underneath(): Pool<C> {
    return (this.#transactionElsewhere() ?? this.current()).pool;
  }

  /** Those of every role and shard. */
  all(): Lending<C>[] {
    const named = [...this.#routes.entries()].filter(([{ name }]) => name === this.#name);
    const lendings = [...new Set(named.map(([, pool]) => Lending.of(pool)))];
    return lendings.filter((lending) => this.#kind.isOwn(lending)) as Lending<C>[];
  }

  async transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T> {
    return this.current().transaction(work, options);
  }

  /** For all the pools of its name, since `work` may call `connectedTo`, or establish another. */
  withSettings<T>(settings: unknown, work: () => T | PromiseLike<T>): Promise<T> {
    return withSettingsFor(this, this.#covers, settings, work);
  }

  async end(): Promise<void> {
    await Promise.all(this.all().map((lending) => lending.end()));
  }

  readonly #covers = (identity: object): boolean => this.#routes.identify(this.#name, identity) !== undefined;

  #admit(lending: Lending<C>): void {
    const { watch } = lending;
    if (!this.#kind.isOwn(lending as Lending<unknown>)) {
      throw new UsageError(
        `${watch.label} is another driver's, so the routingPool of ${this.#kind.entry} cannot lend from it. ` +
          'Give each database a name of its own in the registry, and pass { name } to routingPool.',
      );
    }
    if (lending.dropIn === undefined && !(lending.pool instanceof Pool)) {
      throw new UsageError(
        `${watch.label} is from another copy of leasehold, so routingPool cannot lend from it. ` +
          `Give establish() a pool of ${this.#kind.entry} instead.`,
      );
    }
    this.#admitted.add(lending);
    watch.writes.add(() => this.#whyNotWriteTo(lending));
  }

  /** The pool of the running code's transaction, if `connectedTo` has since chosen another that has none. */
  #transactionElsewhere(): Lending<C> | undefined {
    const joined = tiesOfRunningCode()
      .flatMap(({ pool }) => this.#routes.identify(this.#name, pool) ?? [])
      .map((pool) => Lending.of(pool as Pool<C>))
      .filter((lending) => lending.isJoined);
    const chosen = joined.length > 0 && this.#routes.find(this.#name);
    return joined.some(({ pool }) => pool === chosen) ? undefined : joined.at(-1);
  }

  /** A transaction is on one database. A write that is routed to another would outlast its rollback. */
  #whyNotWriteTo(lending: Lending<C>): string | undefined {
    const other = this.#transactionElsewhere();
    if (other === undefined || this.#routes.find(this.#name) !== lending.pool) return undefined;
    return (
      `it was made in a transaction on ${other.watch.label}, and would have been committed by itself. ` +
      'Make it in afterCommit(), or give it a transaction() of its own within connectedTo()'
    );
  }
}
