// What the registry, the drop-in, HTTP, OpenTelemetry and the dashboard get beside the public API. The linter keeps
// them from the rest of the runtime, and from the scopes.
import { invalid } from '../runtime/checks.js';
import { Sharing } from '../runtime/waiting/sharing.js';
import type { PoolWatch } from '../runtime/watch.js';
import { Pool, watches } from './pool.js';

export { feedInspector } from '../feed/feed.js';
export { markEntries } from '../runtime/leases/tracing.js';
export type { Finding } from '../runtime/pool/finding.js';
export { CONDITIONS, type Condition, type RefusalReason } from '../runtime/reports.js';
export { anInspector, DEFAULT_KEY } from '../runtime/resolve-config.js';
export type { MachineObserver, PoolWatch } from '../runtime/watch.js';
export type { Owner } from '../scopes/owner.js';
export { createSupervisedOwner, type SupervisedOwner } from '../scopes/supervised-owner.js';
export { keptInScope } from '../scopes/thenables.js';
export {
  borrow,
  connectionOf,
  isGuest,
  isHeld,
  isInPlainTransaction,
  isJoined,
  isLeftOpenByGuest,
  isUnderWay,
  joinedTransaction,
  settingsOf,
  withSettingsFor,
} from './for-drop-ins.js';
export type { SettingValues } from './settings.js';
export { closeAfterItsWork, tiesOfRunningCode, usualCloseTimeoutMs } from './work-under-way.js';

export type { Sharing };

export function sharingOf(pool: object): Sharing {
  return new Sharing(Pool.coreOf(pool)!);
}

/** Undefined for anything other than a pool from `createPool`. */
export function watchOf(pool: unknown): PoolWatch | undefined {
  return watches.get(pool as object);
}

/** The pool underneath a drop-in. Any other value is given back as it is. */
export function underneath(value: unknown): unknown {
  const { leasehold } = Object(value) as { leasehold?: unknown };
  return watchOf(leasehold) ? leasehold : value;
}

/** For the pool or drop-in that `caller` was given first. Else a `ConfigError` that says what to give instead. */
export function watchFirstArgument(caller: string, pool: unknown, expected: string): PoolWatch {
  const watch = watchOf(underneath(pool));
  if (watch) return watch;
  throw invalid(`The first argument of ${caller}`, expected, pool);
}
