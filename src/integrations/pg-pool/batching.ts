import type pg from 'pg';
import { isAtRest } from '../../adapters/pg/driver.js';
import { sessionOf } from '../../adapters/pg/session.js';
import type { Lease } from '../../index.js';
import { sharingOf, watchOf, type PoolWatch, type Sharing } from '../../pool/for-integrations.js';
import { systemEnvironment as clock } from '../../runtime/environment.js';
import { behindView } from '../../views/index.js';
import { AGAIN, Batch, type Dispatcher } from './batch.js';
import { hasBorrowListeners, query, rethrowForCaller, type DropIn } from './borrow.js';
import { newHabits, type Habit } from './quick-reads.js';

const MOST_IN_A_BATCH = 32;
const LOOK_EVERY_MS = 50;

/** By the pool underneath, for each drop-in that has the option. */
export const batchings = new WeakMap<object, Batching>();

/** The text of a call that asks for one whole answer, and for nothing of its own such as a timeout. */
function ordinaryText(config: unknown, values: unknown): unknown {
  if (values && !Array.isArray(values)) return undefined;
  if (typeof config !== 'object' || config === null) return config;
  const {
    text,
    values: own,
    submit,
    rows,
    portal,
    signal,
    query_timeout,
  } = config as Record<string, unknown>;
  return submit || rows || portal || signal || query_timeout || (own && !Array.isArray(own))
    ? undefined
    : text;
}

/**
 * `pool.query` with `batchQueries`. Each call waits in the pool's queue like any other. A quick read that gets a
 * connection takes along the quick reads that are next in line.
 */
export class Batching implements Dispatcher {
  roundTripMs = 0;
  readonly #pool: DropIn;
  readonly #watch: PoolWatch;
  readonly #sharing: Sharing;
  readonly #habits = newHabits();
  readonly #batches = new Set<Batch>();
  /** The queries in batches that have no lease of their own. */
  #takenAlong = 0;
  /** The timers that the next look is set on, if one is. */
  #source: object | undefined = undefined;
  #hasWarned = false;

  constructor(pool: DropIn) {
    this.#pool = pool;
    this.#watch = watchOf(pool.leasehold)!;
    this.#sharing = sharingOf(pool.leasehold);
  }

  async measureRoundTrip(client: pg.Client): Promise<void> {
    const start = performance.now();
    await sessionOf(client)!.query('-- ping');
    this.roundTripMs = performance.now() - start;
  }

  query(config: unknown, values: unknown): Promise<unknown> {
    const text = ordinaryText(config, values);
    const pool = this.#pool;
    if (hasBorrowListeners(pool)) this.warnOfBystander();
    else if (typeof text === 'string' && !pool.ending && !this.#watch.needsViews)
      return this.#query(this.#habits.of(text), config, values);
    return query(pool, config, values);
  }

  warnOfBystander(): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    process.emitWarning(
      'batchQueries has no effect while pool.connect is replaced, as a tracer does, or the pool has an "acquire" or ' +
        '"release" listener: these expect a client for each query.',
      { type: 'LeaseholdWarning', code: 'LEASEHOLD_BATCH_QUERIES' },
    );
  }

  ended(batch: Batch): void {
    this.#batches.delete(batch);
    this.#takenAlong -= batch.size - 1;
  }

  async #query(habit: Habit, config: unknown, values: unknown): Promise<unknown> {
    let lease: Lease<pg.PoolClient>;
    try {
      const { isQuickRead } = habit;
      const given: unknown = await this.#sharing.checkout(isQuickRead);
      lease = given as Lease<pg.PoolClient>;
      const batch = given instanceof Batch ? given : isQuickRead ? this.#gather(lease) : undefined;
      if (batch !== undefined) {
        const result = await batch.add(habit, config, values);
        return result === AGAIN ? query(this.#pool, config, values) : result;
      }
    } catch (error) {
      rethrowForCaller(error);
    }
    const start = performance.now();
    try {
      return await query(this.#pool, config, values, lease);
    } finally {
      habit.took(Math.max(0, performance.now() - start - this.roundTripMs));
    }
  }

  /** Each connection gets an even share of the load, so that the server's processes all have work. */
  #gather(lease: Lease<pg.PoolClient>): Batch | undefined {
    const watch = this.#watch;
    const { waiting, coming, open } = watch.counts;
    if (waiting === 0 || coming > 0 || watch.needsViews) return undefined;
    const share = Math.ceil((waiting + this.#takenAlong) / open);
    const others = this.#sharing.nextInLine(Math.min(share, MOST_IN_A_BATCH - 1));
    const client = behindView(lease.connection);
    if (others === 0 || !isAtRest(client)) return undefined;
    const batch = new Batch(this, lease, client, others + 1);
    this.#sharing.answer(others, batch);
    this.#batches.add(batch);
    this.#takenAlong += others;
    this.#lookLater();
    return batch;
  }

  #lookLater(): void {
    if (this.#source === clock.timerSource()) return;
    this.#source = clock.timerSource();
    const look = (): void => {
      this.#source = undefined;
      // A pool that is ending lends nothing more, so those in a batch are best left there.
      if (!this.#pool.ending) for (const batch of this.#batches) batch.look();
      if (this.#batches.size > 0) this.#lookLater();
    };
    clock.setTimer(look, LOOK_EVERY_MS + this.roundTripMs).unref();
  }
}
