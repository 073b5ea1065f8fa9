import type { Settings } from '../adapter.js';
import { processWide } from '../copies.js';

/** The runtime knows nothing of the async scope, so the first `withSettings` leaves here the way to ask it. */
export const settingsSource = processWide('settings source', () => ({
  read: undefined as ((pool: object) => Settings | undefined) | undefined,
}));
