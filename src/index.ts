/**
 * The pool, its owners and its errors. It loads no driver.
 *
 * @module leasehold
 */
export type {
  Activity,
  Adapter,
  Link,
  ResetOptions,
  Settings,
  TransactionOptions,
  Transactions,
} from './runtime/adapter.js';
export type { ConnectionProxy } from './scopes/proxy.js';
export type {
  CheckoutOptions,
  CloseOptions,
  ExclusiveOptions,
  ReadyOptions,
  RetryOptions,
  WaitOptions,
} from './pool/call-options.js';
export type { Hook, Inspector, Numeric, PoolConfig, ResolvedConfig } from './runtime/config.js';
export { createPool } from './pool/create-pool.js';
export {
  ConfigError,
  ConnectionNotEstablishedError,
  ConnectionTimeoutError,
  ExclusiveConnectionTimeoutError,
  LeaseEndedError,
  LeaseholdError,
  NoOwnerError,
  OperationTimeoutError,
  OwnerEndedError,
  PoolClosedError,
  QueryTimeoutError,
  QueueFullError,
  ReadOnlyError,
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
  TransactionRolledBackError,
  UsageError,
} from './runtime/errors.js';
export type { TimeoutDetails } from './runtime/errors.js';
export type { PoolEvents } from './runtime/events.js';
export type { FenceRules, Refusal } from './views/rules.js';
export type { DriverCall, StandIn, TransactionCall, TransactionStep } from './views/transaction-calls.js';
export type { Lease } from './runtime/leases/lease.js';
export type { Pin } from './scopes/pin.js';
export { createOwner, runAsOwner } from './scopes/create-owner.js';
export type { Owner, OwnerOptions } from './scopes/owner.js';
export type { Pool } from './pool/pool.js';
export type { SettingValues } from './pool/settings.js';
export { fromRailsConfig } from './rails/from-rails-config.js';
export type { RailsPoolOptions } from './rails/from-rails-config.js';
export type { ConnectedToOptions, PoolKey } from './rails/key.js';
export { createRegistry } from './rails/registry.js';
export type { Registry, RegistryOptions } from './rails/registry.js';
export type {
  CloseReason,
  Condition,
  ConnectionSnapshot,
  ConnectionState,
  HolderActivity,
  Leak,
  LeaseEndReason,
  LikelyCause,
  PoolStat,
  Stall,
} from './runtime/reports.js';
