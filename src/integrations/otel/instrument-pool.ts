import { metrics, type MeterProvider } from '@opentelemetry/api';
import * as is from '../../runtime/checks.js';
import { ConfigError, UsageError } from '../../runtime/errors.js';
import { watchFirstArgument } from '../../pool/for-integrations.js';
import type { Pool } from '../../pool/pool.js';
import { recordIncidents } from './incidents.js';
import { Levels } from './levels.js';
import { recordTimings } from './timings.js';

/** The options of {@link instrumentPool}. */
export interface InstrumentOptions {
  /** Default: the global one, which must be registered by now. */
  meterProvider?: MeterProvider | undefined;
  /** The value of `db.client.connection.pool.name`. Default: the pool's name, role and shard, made unique. */
  name?: string | undefined;
}

const meterProvider: is.Check<MeterProvider> = (value, key) => {
  if (typeof (value as Partial<MeterProvider> | null)?.getMeter === 'function') return value as MeterProvider;
  throw is.invalid(key, "a MeterProvider, such as that of '@opentelemetry/sdk-metrics'", value);
};

const CHECKS = { meterProvider, name: is.label };
const ADVICE = { meter: 'use meterProvider', poolName: 'use name' };

const levelsByProvider = new WeakMap<MeterProvider, Levels>();

/** Made apart from the pool's watch, which the closure would keep alive. */
const allOf = (stops: readonly (() => void)[]) => (): void => stops.forEach((stop) => stop());

function freeName(levels: Levels, wanted: string): string {
  let name = wanted;
  for (let number = 2; !levels.isFree(name); number++) name = `${wanted}-${number}`;
  return name;
}

/**
 * Reports a pool's `db.client.connection.*` metrics, and its refusals, leaks and stalls, until it is closed.
 *
 * @returns The function that stops it sooner. Calling that again is harmless.
 *
 * @example
 * ```ts
 * import { createPool } from 'leasehold';
 * import { instrumentPool } from 'leasehold/otel';
 * import { pgAdapter } from 'leasehold/pg';
 *
 * const pool = createPool({ adapter: pgAdapter(process.env.DATABASE_URL), name: 'orders' });
 * instrumentPool(pool); // after the OpenTelemetry SDK has started
 * ```
 */
export function instrumentPool<C>(
  pool: Pool<C> | { readonly leasehold: Pool<C> },
  options?: InstrumentOptions,
): () => void {
  const watch = watchFirstArgument('instrumentPool', pool, 'a pool from createPool, or a drop-in');
  const given = is.checkOptions('instrumentPool', options, CHECKS, ADVICE);
  const provider = given.meterProvider ?? metrics.getMeterProvider();
  const meter = provider.getMeter('leasehold');
  const levels = levelsByProvider.get(provider) ?? new Levels(meter);
  levelsByProvider.set(provider, levels);

  if (levels.has(watch)) {
    throw new UsageError(
      `${watch.label} is instrumented already, and would be counted twice. Remove one call.`,
    );
  }
  const name = given.name ?? freeName(levels, watch.name);
  if (!levels.isFree(name)) {
    throw new ConfigError(`name ${JSON.stringify(name)} is another open pool's: give each pool its own.`);
  }
  const stops = [recordTimings(meter, name, watch), recordIncidents(meter, name, watch)];
  return levels.claim(name, { watch: new WeakRef(watch), stopRecording: allOf(stops) });
}
