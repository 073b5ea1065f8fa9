import type mysql from 'mysql2';
import type { Connection } from 'mysql2/promise';
import { spelling } from '../../adapters/mysql2/config/spelling.js';
import { ignoredKeys, warnOfIgnoredKey } from '../../adapters/shared/config/ignored-keys.js';
import { hidingInvalidUrl } from '../../adapters/shared/config/invalid-url.js';
import { checkAdapterOptions, type AdapterOptions } from '../../adapters/shared/config/options.js';
import { unwrapUrl } from '../../adapters/shared/config/pasted-url.js';
import { withCleanUrl } from '../../adapters/shared/config/source.js';
import { words } from '../../adapters/shared/config/spelling.js';
import * as is from '../../runtime/checks.js';
import type { PoolConfig as RuntimeConfig } from '../../runtime/config.js';
import { LeaseholdOption, type SharedOptions } from '../drop-in/index.js';
import { driver, type Core, type Fields, type PoolConfig } from './driver.js';

/** The options of the pool underneath for which mysql2 has no word. */
export type LeaseholdOptions = SharedOptions<Connection> &
  Pick<RuntimeConfig<Connection>, 'checkoutTimeoutMs' | 'maxAgeMs' | 'maxUses'> &
  AdapterOptions;

/** The options of mysql2's pool, and Leasehold's own. */
export interface PoolOptions extends mysql.PoolOptions {
  /** Goes to the Leasehold pool underneath. By default `checkoutTimeoutMs` is off, as mysql2 has no such limit. */
  leasehold?: LeaseholdOptions | undefined;
}

const leaseholdOption = new LeaseholdOption({
  own: words('checkoutTimeoutMs maxAgeMs maxUses resetSession queryTimeoutMs'),
  driverNames: { size: 'connectionLimit', idleTimeoutMs: 'idleTimeout', connectTimeoutMs: 'connectTimeout' },
  call: (keys) => `createPool({ ${keys} })`,
});

const POOL_KEYS = words('connectionLimit maxIdle idleTimeout queueLimit waitForConnections resetOnRelease');
const SPELLING = {
  ...spelling,
  caller: 'createPool',
  keys: [...spelling.keys, ...POOL_KEYS, 'leasehold', 'pool'],
  queryKeys: [...spelling.queryKeys, ...POOL_KEYS],
};

/** mysql2 reads these, and keeps them under other names. */
const RENAMED_KEYS = words('charset flags password1');

function quantity(value: unknown, key: string): number {
  if (!(Number(value) >= 0)) throw is.invalid(key, 'a number from 0', value);
  return Math.ceil(Number(value));
}

export const sizeFor = (connectionLimit: unknown): number =>
  quantity(connectionLimit, 'connectionLimit') || Infinity;

/** A copy, because mysql2 writes into its options. */
function asOptions(given: unknown): Fields {
  const isUrl = given instanceof URL || (typeof given === 'string' && given.trim() !== '');
  if (!isUrl && (typeof given !== 'object' || given === null || given instanceof Promise))
    throw is.invalid('The argument of createPool', "a URL or mysql2's options", given);
  const options = withCleanUrl(isUrl ? { uri: given } : { ...(given as Fields) }, SPELLING);
  ignoredKeys(options, SPELLING, leaseholdOption.whereItBelongs).forEach(warnOfIgnoredKey);
  return isUrl ? driver.ConnectionConfig.parseUrl(unwrapUrl(String(given))) : options;
}

/** mysql2 does not export the class that fills in its defaults. Its pool connects only when it is asked to. */
function configOf(options: Fields): PoolConfig {
  const pool = driver.createPool(options);
  pool.end();
  return pool.config;
}

/** What the argument of `createPool` comes to. Only closures and `config` hold the password. */
export interface Settings {
  readonly config: PoolConfig;
  readonly runtime: Omit<RuntimeConfig<Connection>, 'adapter'>;
  readonly adapter: AdapterOptions;
  /** Whether the `connection` listeners have been promised another run after a session is wiped. */
  readonly setsUpAgain: boolean;
  readonly resetsOnRelease: boolean;
  /** `trace: true` asks for mysql2's way of taking a stack, at every call. */
  readonly takesStacksEarly: boolean;
  /** Read anew for each connect, as people rotate a password by writing to `pool.config.connectionConfig`. */
  readonly connectionOptions: () => Fields | Promise<Fields>;
  /** Sets each new connection up, before the listeners hear of it. */
  readonly onConnect?: (core: Core) => Promise<void>;
}

function connectionOptionsOf(options: Fields, live: Fields): () => Fields {
  const atStart = { ...live };
  // mysql2 has complained of the others once, and would again at each connect.
  const known = Object.entries(options).filter(([key]) => key in live || RENAMED_KEYS.includes(key));
  return () =>
    Object.fromEntries([...known, ...Object.entries(live).filter(([key, value]) => value !== atStart[key])]);
}

/** mysql2 closes idle connections only if `maxIdle` is below the limit. */
export const closesIdle = (config: PoolConfig): boolean => config.maxIdle < config.connectionLimit;

export function settingsOf(given: unknown, defaults?: Settings['runtime']): Settings {
  const { leasehold, resetOnRelease, ...options } = hidingInvalidUrl('createPool', () => asOptions(given));
  const config = hidingInvalidUrl('createPool', () => configOf(options));
  const { resetSession, queryTimeoutMs, ...passedOn } = leaseholdOption.check<LeaseholdOptions>(leasehold);
  const setsUpAgain = checkAdapterOptions('leasehold', { resetSession, queryTimeoutMs }).resetSession;
  // By now, `options` has what its `uri` says too.
  const resetsOnRelease = Boolean(resetOnRelease ?? options.resetOnRelease);
  Object.assign(config, { resetOnRelease: resetsOnRelease });
  const size = sizeFor(config.connectionLimit);
  quantity(config.maxIdle, 'maxIdle');
  return {
    config,
    setsUpAgain,
    resetsOnRelease,
    takesStacksEarly: options.trace === true,
    connectionOptions: connectionOptionsOf(options, config.connectionConfig),
    adapter: { resetSession: resetsOnRelease || resetSession, queryTimeoutMs },
    runtime: {
      size,
      maxWaiting: config.waitForConnections ? quantity(config.queueLimit, 'queueLimit') || Infinity : 0,
      checkoutTimeoutMs: Infinity,
      // mysql2 bounds a connect itself, and does not bound what its listeners send.
      connectTimeoutMs: Infinity,
      idleTimeoutMs: closesIdle(config) ? quantity(config.idleTimeout, 'idleTimeout') || 1 : Infinity,
      reapingFrequencyMs: 1000,
      ...defaults,
      ...passedOn,
    },
  };
}
