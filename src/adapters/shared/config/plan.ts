import type { Link } from '../../../runtime/adapter.js';
import { connectOrAbandon } from '../socket.js';

/** How to get one connection. */
export interface Plan<Options> {
  readonly options: Options;
  /** What to try next if a connect fails for a reason that the other options may mend: TLS, or the lack of it. */
  readonly fallback?: { readonly options: Options; isFor(error: unknown): boolean } | undefined;
  /** Statements that set the session up. */
  readonly setUp?: readonly string[] | undefined;
}

/** Gives the options of another connection of the same kind, with today's password. */
export type FreshOptions<Options> = (signal: AbortSignal) => Promise<Options>;

interface Driver<Options, C> {
  open(options: Options, link: Link, fresh: FreshOptions<Options>): Promise<C>;
  run(connection: C, sql: string): Promise<unknown>;
  disconnect(connection: C): Promise<void>;
}

/** Opens connections as their plans say, and keeps their sessions set up. */
export class Connector<Options, C extends object> {
  readonly #resolve: (signal: AbortSignal) => Promise<Plan<Options>>;
  readonly #driver: Driver<Options, C>;
  readonly #setUps = new WeakMap<C, readonly string[]>();

  constructor(resolve: (signal: AbortSignal) => Promise<Plan<Options>>, driver: Driver<Options, C>) {
    this.#resolve = resolve;
    this.#driver = driver;
  }

  async connect(link: Link, planned: Promise<Plan<Options>> = this.#resolve(link.signal)): Promise<C> {
    const plan = await planned;
    const connection = await this.#open(plan, link);
    if (!plan.setUp?.length) return connection;
    this.#setUps.set(connection, plan.setUp);
    const abandon = (): void => void this.#driver.disconnect(connection).catch(() => {});
    await connectOrAbandon(link.signal, abandon, () => this.#setUp(connection));
    return connection;
  }

  /** Passes on what a reset gives, which is true if it wiped the session. */
  async afterReset<Outcome>(connection: C, reset: Promise<Outcome>): Promise<Outcome> {
    const outcome = await reset;
    if (outcome === true) await this.#setUp(connection);
    return outcome;
  }

  async #open({ options, fallback }: Plan<Options>, link: Link): Promise<C> {
    const open = (chosen: Options, choose: (plan: Plan<Options>) => Options): Promise<C> => {
      link.signal.throwIfAborted();
      return this.#driver.open(chosen, link, async (signal) => choose(await this.#resolve(signal)));
    };
    try {
      return await open(options, (plan) => plan.options);
    } catch (error) {
      if (!fallback?.isFor(error)) throw error;
      return open(fallback.options, (plan) => (plan.fallback ?? plan).options);
    }
  }

  async #setUp(connection: C): Promise<void> {
    for (const sql of this.#setUps.get(connection) ?? []) await this.#driver.run(connection, sql);
  }
}
