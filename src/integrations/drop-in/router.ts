import { tiesOfRunningCode } from '../../pool/for-integrations.js';
import type { Pool } from '../../pool/pool.js';
import { routesOf, type Routes } from '../../rails/routes.js';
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
  /** The pools that it has routed to, by their identity. */
  readonly #known = new WeakMap<object, Lending<C>>();

  constructor(registry: unknown, options: unknown, kind: Kind) {
    const routes = routesOf(registry);
    if (!routes)
      throw is.invalid('The first argument of routingPool', 'a registry from createRegistry', registry);
    this.#routes = routes;
    this.#name = is.checkOptions('routingPool', options, { name: is.label }, ADVICE).name ?? 'primary';
    this.#kind = kind;
  }

  /** Throws if the registry has no pool for the running code, or has one of another driver's. */
  current(): Lending<C> {
    const lending = Lending.of(this.#routes.get(this.#name) as Pool<C>);
    if (!this.#known.has(lending.watch.identity)) this.#admit(lending);
    return lending;
  }

  /** Those of every role and shard. */
  all(): Lending<C>[] {
    const named = [...this.#routes.entries()].filter(([{ name }]) => name === this.#name);
    const lendings = [...new Set(named.map(([, pool]) => Lending.of(pool)))];
    return lendings.filter((lending) => this.#kind.isOwn(lending)) as Lending<C>[];
  }

  async transaction<T>(
    work: (connection: C) => T | PromiseLike<T>,
    options?: DropInTransactionOptions,
  ): Promise<T> {
    return this.current().transaction(work, options);
  }

  async end(): Promise<void> {
    await Promise.all(this.all().map((lending) => lending.end()));
  }

  #admit(lending: Lending<C>): void {
    const { watch } = lending;
    if (!this.#kind.isOwn(lending as Lending<unknown>)) {
      throw new UsageError(
        `${watch.label} is another driver's, so the routingPool of ${this.#kind.entry} cannot lend from it. ` +
          'Give each database a name of its own in the registry, and pass { name } to routingPool.',
      );
    }
    this.#known.set(watch.identity, lending);
    watch.writes.add(() => this.#whyNotWriteTo(lending));
  }

  /** A transaction is on one database. A write that is routed to another would outlast its rollback. */
  #whyNotWriteTo(lending: Lending<C>): string | undefined {
    const around = tiesOfRunningCode().flatMap(({ pool }) => this.#known.get(pool) ?? []);
    const other = around.find(({ pool }) => pool.inTransaction());
    if (other === undefined || lending.pool.inTransaction()) return undefined;
    if (this.#routes.find(this.#name) !== lending.pool) return undefined;
    return (
      `it was made in a transaction on ${other.watch.label}, and would have been committed by itself. ` +
      'Make it in afterCommit(), or give it a transaction() of its own within connectedTo()'
    );
  }
}
