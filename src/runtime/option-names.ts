import type { PoolConfig } from './config.js';
import { once } from './once.js';

export type PoolOption = Exclude<keyof PoolConfig<unknown>, 'adapter'>;

/** What other pools, ORMs and their URLs call each option of `createPool`. */
const OTHER_NAMES: Record<PoolOption, string> = {
  size: 'max pool maxSize poolSize maxPoolSize maximumPoolSize connectionLimit maxConnections pool_max_conns',
  minSize: 'min minIdle minimumIdle minPoolSize minConnections pool_min_conns',
  checkoutTimeoutMs:
    'timeout timeoutMs acquire acquireTimeout acquireTimeoutMillis connectionTimeoutMillis checkout_timeout pool_timeout',
  maxWaiting: 'queueLimit maxWaitingClients maxQueue waitForConnections',
  queueTargetMs: 'queueTarget queueTargetMillis',
  idleTimeoutMs: 'idle idleTimeout idleTimeoutMillis maxIdle max_idle_connection_lifetime',
  keepaliveMs: '',
  maxAgeMs: 'maxLifetime maxLifetimeSeconds max_age max_connection_lifetime',
  maxUses: '',
  jitter: 'pool_jitter',
  reapingFrequencyMs: 'reapIntervalMillis evictionRunIntervalMillis reaping_frequency',
  verifyAfterMs: 'testOnBorrow',
  connectTimeoutMs: 'connectTimeout createTimeoutMillis destroyTimeoutMillis',
  pingTimeoutMs: '',
  queryTimeoutMs: '',
  automaticReconnect: '',
  retryFirstConnect: '',
  leakWarningMs: 'leakDetectionThreshold',
  reclaimForgotten: '',
  replica: 'preventWrites',
  onConnect: 'afterCreate',
  onCheckout: '',
  onCheckin: '',
  inspect: '',
  name: '',
  role: '',
  shard: '',
};

/** The same for `pool_size`, `poolSize` and `POOL-SIZE`. */
export const plainKey = (key: string): string => key.toLowerCase().replace(/[\s_-]/g, '');

const meanings = once(
  () =>
    new Map(
      Object.entries(OTHER_NAMES).flatMap(([option, others]) =>
        `${option} ${others}`
          .trim()
          .split(' ')
          .map((key) => [plainKey(key), option as PoolOption]),
      ),
    ),
);

/** The option of `createPool` that somebody who types `key` is after. */
export function optionMeantBy(key: string): PoolOption | undefined {
  return meanings().get(plainKey(key));
}

const ADAPTER_OPTIONS = ['resetSession', 'preparedStatements', 'batchQueries'] as const;

/** Those that go to an adapter, or to the drop-in. */
export type AdapterOption = (typeof ADAPTER_OPTIONS)[number];

export function adapterOptionMeantBy(key: string): AdapterOption | undefined {
  return ADAPTER_OPTIONS.find((option) => plainKey(option) === plainKey(key));
}

/** As `key=value`. One URL goes to `fromRailsConfig` and to the adapter, which must not call these ignored. */
export const readAsRailsKeys = new Set<string>();
