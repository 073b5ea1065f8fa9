import { borrowerFaults } from './borrowers.js';
import { serverFaults } from './servers.js';

/** Each uses default options but for those that it names. A pool that lacks an option goes without. */
export const faults = { ...borrowerFaults, ...serverFaults };

export const NOT_IN_POSTGRES_JS = [
  'second release',
  'listener left on a client',
  'LISTEN client never released',
  'callback had to wait',
  'query_timeout on a held client',
];
