import pg from 'pg';
import type { HostOptions } from '../../adapters/pg/config/host-list.js';
import { mostPrepared, type PgAdapterOptions } from '../../adapters/pg/options.js';
import { spelling } from '../../adapters/pg/config/spelling.js';
import { ignoredKeys, warnOfIgnoredKey } from '../../adapters/shared/config/ignored-keys.js';
import { checkAdapterOptions } from '../../adapters/shared/config/options.js';
import { withCleanUrl } from '../../adapters/shared/config/source.js';
import { words } from '../../adapters/shared/config/spelling.js';
import * as is from '../../runtime/checks.js';
import type { PoolConfig as RuntimeConfig } from '../../runtime/config.js';
import { ConfigError } from '../../runtime/errors.js';
import { LeaseholdOption, type SharedOptions } from '../drop-in/index.js';

/** The options of the pool underneath for which `pg.Pool` has no word. */
export type LeaseholdOptions = SharedOptions<pg.Client> &
  PgAdapterOptions & {
    /**
     * While every connection is busy, has `pool.query` calls that are known to be quick reads go out together. It
     * needs pg 8.23 or later.
     */
    batchQueries?: boolean | 'true' | 'false' | undefined;
  };

/** The options of `pg.Pool`, libpq's for several hosts, and Leasehold's own. */
export interface PoolConfig extends pg.PoolConfig, HostOptions {
  /** Goes to the Leasehold pool underneath. */
  leasehold?: LeaseholdOptions | undefined;
}

function quantity(value: unknown, key: string): number {
  const number = typeof value === 'string' ? Number(value) : value;
  if (typeof number !== 'number' || !(number >= 0)) throw is.invalid(key, 'a number from 0', value);
  return number;
}

const leaseholdOption = new LeaseholdOption({
  own: ['resetSession', 'preparedStatements', 'batchQueries', 'queryTimeoutMs'],
  driverNames: {
    size: 'max',
    minSize: 'min',
    checkoutTimeoutMs: 'connectionTimeoutMillis',
    connectTimeoutMs: 'connectionTimeoutMillis',
    idleTimeoutMs: 'idleTimeoutMillis',
    maxAgeMs: 'maxLifetimeSeconds',
    maxUses: 'maxUses',
    onConnect: 'onConnect',
  },
  call: (keys) => `new Pool({ ${keys} })`,
});

const SPELLING = {
  ...spelling,
  caller: 'Pool',
  keys: [
    ...spelling.keys,
    ...words(`max poolSize min maxUses idleTimeoutMillis maxLifetimeSeconds allowExitOnIdle onConnect verify
      log leasehold`),
  ],
};

function warnOfIgnoredKeys(options: PoolConfig): void {
  const given = withCleanUrl(options as Record<string, unknown>, SPELLING);
  ignoredKeys(given, SPELLING, leaseholdOption.whereItBelongs).forEach(warnOfIgnoredKey);
}

const DEFAULT_MAX = 10;

/** pg.Pool fills in its default for 0, but not for '0'. */
export const sizeFor = (max: unknown): number => Math.ceil(quantity(max || 0, 'max') || DEFAULT_MAX);

export const floorFor = (min: unknown): number => Math.ceil(quantity(min || 0, 'min'));

/** What pg's options mean to the runtime. */
export interface Settings {
  readonly config: Omit<RuntimeConfig<pg.Client>, 'adapter'>;
  readonly resetSession: boolean | 'auto';
  readonly queryTimeoutMs: number | undefined;
  readonly preparedStatements: PgAdapterOptions['preparedStatements'];
  readonly batchQueries: boolean;
}

function canPipeline(Client: unknown): true {
  if ('_pulsePipelinedQueryQueue' in ((Client || pg.Client) as typeof pg.Client).prototype) return true;
  throw new ConfigError(
    "batchQueries needs pg's pipeline mode, which this version of pg lacks. Install pg 8.23 or later, or leave " +
      'batchQueries out.',
  );
}

/** Takes `options` as pg.Pool's constructor leaves them, with its defaults filled in. */
export function settingsOf(options: PoolConfig): Settings {
  // As in pg.Pool, anything falsy counts as 0, such as the NaN of a variable that is not set.
  const read = (key: keyof PoolConfig): number => quantity(options[key] || 0, key);
  const limit = (key: keyof PoolConfig): number => read(key) || Infinity;
  for (const key of ['onConnect', 'verify', 'log', 'Client'] as const) {
    if (options[key]) is.callable(options[key], key);
  }
  warnOfIgnoredKeys(options);
  const idleTimeoutMs = limit('idleTimeoutMillis');
  const maxAgeMs = 1000 * limit('maxLifetimeSeconds');
  const {
    resetSession,
    queryTimeoutMs,
    preparedStatements,
    batchQueries = false,
    ...passedOn
  } = leaseholdOption.check<LeaseholdOptions>(options.leasehold);
  const checked = checkAdapterOptions('leasehold', { resetSession, queryTimeoutMs });
  mostPrepared(preparedStatements, 'leasehold.preparedStatements');
  return {
    preparedStatements,
    batchQueries: is.flag(batchQueries, 'leasehold.batchQueries') && canPipeline(options.Client),
    resetSession: checked.onlyIfChanged ? 'auto' : checked.resetSession,
    queryTimeoutMs: checked.queryTimeoutMs,
    config: {
      ...passedOn,
      size: sizeFor(options.max),
      maxUses: Math.ceil(limit('maxUses')),
      checkoutTimeoutMs: limit('connectionTimeoutMillis'),
      // pg bounds a connect itself, if it is asked to, and pg.Pool does not bound its hooks.
      connectTimeoutMs: Infinity,
      idleTimeoutMs,
      maxAgeMs,
      jitter: 0,
      reapingFrequencyMs: 1000,
    },
  };
}
