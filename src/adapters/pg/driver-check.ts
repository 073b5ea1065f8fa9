import type pg from 'pg';
import { ConfigError } from '../../runtime/errors.js';
import { installedVersion } from '../shared/driver-version.js';
import { isActiveShown, missingMember } from './driver.js';
import type { Intake } from './requests/intake.js';

function unsupportedError(fault: string): ConfigError {
  return new ConfigError(
    `pgAdapter: ${installedVersion('pg') ?? 'this version of pg'} is not supported: ${fault}, so the pool could ` +
      'not tell what a borrower has left on a connection. Update leasehold, or go back to the version of pg that worked.',
  );
}

/** For a client that has just logged in, before the adapter takes over from pg. */
export function assertDriverIsKnown(client: pg.Client): void {
  const member = missingMember(client);
  if (member !== undefined) throw unsupportedError(`its ${member} is not as expected`);
}

/** After the login pg looks at its queue, which must by then be the adapter's to do. */
export function assertDriverIsHeard(client: pg.Client, intake: Intake): void {
  if (!intake.isHeard) throw unsupportedError('it does not send through _pulseQueryQueue');
  if (!isActiveShown(client)) throw unsupportedError('it has no readyForQuery or no active query');
}
