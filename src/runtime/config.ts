import type { InspectionEvent, Observer } from 'xstate';
import type { Adapter } from './adapter.js';

/** A number, or a number in a string as `process.env` gives it. `undefined` means the default. */
export type Numeric = number | string | undefined;

/** Awaited, with the driver's own connection. If it fails, the connection is closed. */
export type Hook<C> = (connection: C) => unknown;

/** An XState inspection observer, as `createActor` takes it. */
export type Inspector = Observer<InspectionEvent> | ((event: InspectionEvent) => void);

/** The options of {@link createPool}. */
export interface PoolConfig<C> {
  /** Teaches the pool the driver. */
  adapter: Adapter<C>;
  /** The most connections, those opening and closing included. Default 5; `Infinity` is allowed. */
  size?: Numeric;
  /** Kept open from the first checkout or `ready()` until `flushAll` or `disconnect`. Default 0; at most 10000. */
  minSize?: Numeric;
  /** The whole wait, connecting included. Default 5000. 0: never queue behind other borrowers. */
  checkoutTimeoutMs?: Numeric;
  /** The most waiters, not counting those whom a connect or a ping will serve. Default `Infinity`. */
  maxWaiting?: Numeric;
  /**
   * Sheds load. Once waits have stayed above this for a second, a caller who has waited twice as long gets
   * `QueueFullError`, until they are below it again. Off by default; 50 suits most services.
   */
  queueTargetMs?: Numeric;
  /** Closes a connection that nobody has asked for in this long. Default 300000; 0 is off. */
  idleTimeoutMs?: Numeric;
  /** Pings an idle connection that has been silent this long. Default 600000; 0 is off. */
  keepaliveMs?: Numeric;
  /** Retires a connection this old, never during a lease. Off by default. */
  maxAgeMs?: Numeric;
  /** Retires a connection after this many leases. Off by default. */
  maxUses?: Numeric;
  /** Each connection shortens `maxAgeMs` and `keepaliveMs` by its own random share, up to this. Default 0.2. */
  jitter?: Numeric;
  /** The reaper's period. Default: the least of 20000 and the idle, keepalive, age and leak times. 0 is off. */
  reapingFrequencyMs?: Numeric;
  /** Pings, before lending it, a connection that has been silent this long. Default 1000; 0: always. */
  verifyAfterMs?: Numeric;
  /** The bound on a connect, a reset, a close or a hook. Default 10000. */
  connectTimeoutMs?: Numeric;
  /** The bound on a ping. Default 1000. */
  pingTimeoutMs?: Numeric;
  /** Ends a query that runs this long, and rejects it with `QueryTimeoutError`. Off by default. */
  queryTimeoutMs?: Numeric;
  /** False refuses to open connections. Default true. */
  automaticReconnect?: boolean | undefined;
  /** True has callers wait for a server that has never been reached, as they do in an outage. Default false. */
  retryFirstConnect?: boolean | undefined;
  /** Reports, once, a lease held this long, with the stack of its checkout. Off by default. */
  leakWarningMs?: Numeric;
  /** Reports and takes back fenced leases that were garbage-collected. Default true. */
  reclaimForgotten?: boolean | undefined;
  /** True refuses every write with `ReadOnlyError`, before it is sent. Default false. */
  replica?: boolean | undefined;
  /** Sets up each new connection, and again after a reset that wiped the session. */
  onConnect?: Hook<C> | undefined;
  /** Runs before each lease, in the borrower's async context. */
  onCheckout?: Hook<C> | undefined;
  /** Runs after each lease, once the connection is clean. */
  onCheckin?: Hook<C> | undefined;
  /** Watches the pool's machines. */
  inspect?: Inspector | undefined;
  /** A label, and part of the registry's key. Default `primary`. */
  name?: string | undefined;
  /** A label, and part of the registry's key. Default `writing`. */
  role?: string | undefined;
  /** A label, and part of the registry's key. Default `default`. */
  shard?: string | undefined;
}

/** A pool's options with the defaults filled in. A feature that is off reads `Infinity`. */
export type ResolvedConfig<C> = {
  [Key in keyof Omit<PoolConfig<C>, `on${string}` | 'inspect'>]-?: number extends PoolConfig<C>[Key]
    ? number
    : NonNullable<PoolConfig<C>[Key]>;
} & Pick<PoolConfig<C>, 'onConnect' | 'onCheckout' | 'onCheckin' | 'inspect'>;
