import * as is from './checks.js';
import type { PoolConfig, ResolvedConfig } from './config.js';
import { ConfigError } from './errors.js';
import { adapterOptionMeantBy, optionMeantBy } from './option-names.js';

const AN_ADAPTER = "an adapter, such as pgAdapter(url) from 'leasehold/pg', or { connect, disconnect }";
const PREDICATES = ['isDirty', 'isStillNeeded', 'requiresReloading', 'isPermanent', 'isIrreplaceable'];
const OPTIONAL_METHODS = [
  'ping',
  'reset',
  'established',
  'ref',
  'unref',
  'detach',
  'activity',
  ...PREDICATES,
];

function adapter(value: unknown, key: string): unknown {
  const members = value as Record<string, unknown> | null;
  if (typeof members !== 'object' || members === null || value instanceof Promise) {
    throw is.invalid(key, AN_ADAPTER, value);
  }
  const present = OPTIONAL_METHODS.filter((method) => members[method] !== undefined);
  for (const method of ['connect', 'disconnect', ...present]) {
    const check = PREDICATES.includes(method) ? is.predicate : is.callable;
    check(members[method], `adapter.${method}`);
  }
  if (members.fenced !== undefined && typeof members.fenced !== 'boolean') {
    throw is.invalid('adapter.fenced', 'true or false', members.fenced);
  }
  return value;
}

export function anInspector(value: unknown, key: string): unknown {
  const next = typeof value === 'function' ? value : (value as { next?: unknown } | null)?.next;
  if (typeof next !== 'function')
    throw is.invalid(key, "a function or an observer, such as an inspector's .inspect", value);
  return value;
}

/** The pool makes a slot for each at once. No server takes so many from one process. */
const LARGEST_MIN_SIZE = 10_000;

const CHECKS = {
  adapter,
  size: is.positiveCount,
  minSize: is.countUpTo(LARGEST_MIN_SIZE),
  checkoutTimeoutMs: is.duration,
  maxWaiting: is.count,
  queueTargetMs: is.offAtZero(is.duration),
  idleTimeoutMs: is.offAtZero(is.duration),
  keepaliveMs: is.offAtZero(is.duration),
  maxAgeMs: is.offAtZero(is.duration),
  maxUses: is.offAtZero(is.count),
  jitter: is.share,
  reapingFrequencyMs: is.offAtZero(is.duration),
  verifyAfterMs: is.duration,
  connectTimeoutMs: is.positiveDuration,
  pingTimeoutMs: is.positiveDuration,
  queryTimeoutMs: is.offAtZero(is.duration),
  automaticReconnect: is.flag,
  retryFirstConnect: is.flag,
  leakWarningMs: is.offAtZero(is.duration),
  reclaimForgotten: is.flag,
  replica: is.flag,
  onConnect: is.callable,
  onCheckout: is.callable,
  onCheckin: is.callable,
  inspect: anInspector,
  name: is.label,
  role: is.label,
  shard: is.label,
} satisfies Record<keyof PoolConfig<unknown>, is.Check<unknown>>;

export const DEFAULT_KEY = { name: 'primary', role: 'writing', shard: 'default' };

const DEFAULTS = {
  size: 5,
  minSize: 0,
  checkoutTimeoutMs: 5000,
  maxWaiting: Infinity,
  queueTargetMs: Infinity,
  idleTimeoutMs: 300_000,
  keepaliveMs: 600_000,
  maxAgeMs: Infinity,
  maxUses: Infinity,
  jitter: 0.2,
  verifyAfterMs: 1000,
  connectTimeoutMs: 10_000,
  pingTimeoutMs: 1000,
  queryTimeoutMs: Infinity,
  automaticReconnect: true,
  retryFirstConnect: false,
  leakWarningMs: Infinity,
  reclaimForgotten: true,
  replica: false,
  ...DEFAULT_KEY,
};

/** What to do about a key that people type from habit with other pools. */
function adviceFor(key: string): string | undefined {
  if (key === 'testOnBorrow') return 'use verifyAfterMs: 0';
  if (/^(create|destroy|validate|factory)$/.test(key)) return 'use adapter: { connect, disconnect, ping }';
  if (/^(ur[il]|connectionString|host|port|user|username|password|database|ssl)$/.test(key)) {
    return 'give it to the adapter, as in adapter: pgAdapter(urlOrOptions)';
  }
  const adapters = adapterOptionMeantBy(key);
  if (adapters === 'batchQueries')
    return 'only the drop-in has it, as new Pool({ leasehold: { batchQueries: true } })';
  if (adapters) return `give it to the adapter, as in pgAdapter(url, { ${adapters}: true })`;
  const option = optionMeantBy(key);
  return option && `use ${option}`;
}

export function assertRoomForMinSize(size: number, minSize: number): void {
  if (minSize > size) {
    throw new ConfigError(`minSize (${minSize}) is more than size (${size}): raise size or lower minSize.`);
  }
}

export function resolveConfig<C>(config: PoolConfig<C>): ResolvedConfig<C> {
  if (typeof config === 'string')
    throw is.invalid('The argument of createPool', `{ adapter }, with ${AN_ADAPTER}`, config);
  const given = { ...DEFAULTS, ...is.checkOptions('createPool', config, CHECKS, adviceFor) };
  if (!given.adapter) throw new ConfigError(`adapter is required: give ${AN_ADAPTER}.`);
  assertRoomForMinSize(given.size, given.minSize);
  const { idleTimeoutMs, keepaliveMs, maxAgeMs, leakWarningMs } = given;
  const reapingFrequencyMs = Math.min(20_000, idleTimeoutMs, keepaliveMs, maxAgeMs, leakWarningMs);
  return { reapingFrequencyMs, ...given } as ResolvedConfig<C>;
}

/** The bound on a wait that must not be skipped or endless, whatever `checkoutTimeoutMs` is. */
export const FALLBACK_WAIT_MS = 10_000;

/** How long `close` and exclusive operations wait for borrowers. */
export function collectionTimeoutMs(checkoutTimeoutMs: number): number {
  return checkoutTimeoutMs === 0 || checkoutTimeoutMs === Infinity ? FALLBACK_WAIT_MS : 2 * checkoutTimeoutMs;
}
