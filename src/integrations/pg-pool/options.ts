import type pg from 'pg';
import * as is from '../../runtime/checks.js';
import type { PoolConfig as RuntimeConfig } from '../../runtime/config.js';

/** The options of the pool underneath for which `pg.Pool` has no word. */
export type LeaseholdOptions = Pick<
  RuntimeConfig<pg.Client>,
  | 'name'
  | 'role'
  | 'shard'
  | 'maxWaiting'
  | 'leakWarningMs'
  | 'reclaimForgotten'
  | 'verifyAfterMs'
  | 'pingTimeoutMs'
  | 'keepaliveMs'
  | 'inspect'
>;

/** The options of `pg.Pool`, and one more. */
export interface PoolConfig extends pg.PoolConfig {
  /** Goes to the Leasehold pool underneath. */
  leasehold?: LeaseholdOptions | undefined;
}

function quantity(value: unknown, key: string): number {
  const number = typeof value === 'string' ? Number(value) : value;
  if (typeof number !== 'number' || !(number >= 0)) throw is.invalid(key, 'a number from 0', value);
  return number;
}

/** The runtime checks these itself. */
const passOn = (value: unknown): unknown => value;

const LEASEHOLD_OPTIONS = {
  name: passOn,
  role: passOn,
  shard: passOn,
  maxWaiting: passOn,
  leakWarningMs: passOn,
  reclaimForgotten: passOn,
  verifyAfterMs: passOn,
  pingTimeoutMs: passOn,
  keepaliveMs: passOn,
  inspect: passOn,
} satisfies Record<keyof LeaseholdOptions, unknown>;

const ADVICE = {
  size: "use pg's max",
  minSize: "use pg's min",
  checkoutTimeoutMs: "use pg's connectionTimeoutMillis",
  connectTimeoutMs: "use pg's connectionTimeoutMillis",
  idleTimeoutMs: "use pg's idleTimeoutMillis",
  maxAgeMs: "use pg's maxLifetimeSeconds",
  maxUses: "put it beside pg's other options",
  onConnect: "put it beside pg's other options",
};

/** pg.Pool does not bound its hooks, so a short `connectionTimeoutMillis` must not cut them off. */
const LEAST_SETUP_MS = 10_000;

/** What pg's options mean to the runtime. */
export interface Settings {
  readonly config: Omit<RuntimeConfig<pg.Client>, 'adapter'>;
  readonly min: number;
  readonly hasTimeout: boolean;
}

/** Takes `options` as pg.Pool's constructor leaves them, with its defaults filled in. */
export function settingsOf(options: PoolConfig): Settings {
  // As in pg.Pool, anything falsy counts as 0, such as the NaN of a variable that is not set.
  const read = (key: keyof PoolConfig): number => quantity(options[key] || 0, key);
  const limit = (key: keyof PoolConfig): number => read(key) || Infinity;
  for (const key of ['onConnect', 'verify', 'log', 'Client'] as const) {
    if (options[key]) is.callable(options[key], key);
  }
  const timeoutMs = limit('connectionTimeoutMillis');
  const idleTimeoutMs = limit('idleTimeoutMillis');
  const maxAgeMs = 1000 * limit('maxLifetimeSeconds');
  return {
    min: Math.ceil(read('min')),
    hasTimeout: timeoutMs !== Infinity,
    config: {
      ...(is.checkOptions('leasehold', options.leasehold, LEASEHOLD_OPTIONS, ADVICE) as LeaseholdOptions),
      size: Math.ceil(limit('max')),
      maxUses: Math.ceil(limit('maxUses')),
      checkoutTimeoutMs: timeoutMs,
      connectTimeoutMs: Math.max(LEAST_SETUP_MS, read('connectionTimeoutMillis')),
      idleTimeoutMs,
      maxAgeMs,
      jitter: 0,
      // pg.Pool has a timer for each client. A frequent reaper comes close, at no cost to a query.
      reapingFrequencyMs: Math.max(10, Math.min(1000, idleTimeoutMs / 4, maxAgeMs / 4)),
    },
  };
}
