import type { Link } from '../adapter.js';
import { settingsSource } from './settings-source.js';
import type { Slot } from './slot.js';

/** What the adapter gets with each connect. */
export function createLink(slot: Slot, signal: AbortSignal): Link {
  const { config, steps, events } = slot.host;
  const report = (error: unknown): void => {
    const hasCaller = slot.is('connecting') || slot.claimed;
    const wasLent = slot.lease !== undefined;
    slot.lease?.send('BROKEN', { reason: 'broken', cause: error });
    if ((slot.send('BROKEN', error) || wasLent) && !hasCaller) events.emit('error', error);
  };
  return {
    signal,
    connectTimeoutMs: config.connectTimeoutMs,
    queryTimeoutMs: config.queryTimeoutMs === Infinity ? undefined : config.queryTimeoutMs,
    // A hook may run in a borrower's async context, but its statements are not that borrower's.
    settings: () => (slot.lease === undefined ? undefined : settingsSource.read?.(slot.host)),
    report: (outcome, error) => slot.host.evidence.reported(slot, outcome, error),
    verifySiblings() {
      const verify = (): void => [...slot.host.idle.slots].forEach((sibling) => sibling.send('VERIFY'));
      steps.after(() => steps.run(verify));
    },
    broken(error) {
      if (slot.retirement === 'broken' || slot.is('expired') || slot.is('gone')) return;
      // The driver may call this in the middle of a step. Marked at once, the connection is not lent in it.
      slot.retirement = 'broken';
      slot.failure = error;
      if (slot.hasSocket) steps.after(() => steps.run(() => report(error)));
    },
  };
}
