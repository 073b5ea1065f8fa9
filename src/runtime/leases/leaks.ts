import { activityInWords } from '../../diagnosis/activity.js';
import type { Events } from '../events.js';
import type { Leak } from '../reports.js';

/** With no `leak` listener, a leak is a process warning. */
export function announceLeak(events: Events, leak: Leak): void {
  events.emit('leaked', leak);
  if (events.listeners.leak.length > 0) return events.emit('leak', leak);
  const holder = leak.owner === undefined ? 'with no owner' : `of owner ${JSON.stringify(leak.owner)}`;
  const fate = leak.reason === 'held-too-long' ? 'is still held' : `was not released (${leak.reason})`;
  const hint = leak.stack === undefined ? ' Set leakWarningMs to see where it was checked out.' : '';
  const doing = activityInWords(leak).join(', ');
  const message =
    `possible leak. A lease ${holder} on connection ${leak.id} ${fate} after ` +
    `${Math.round(leak.heldMs)} ms${doing && ` (${doing})`}. Release each lease in a finally, or use withConnection.${hint}`;
  events.warn('LEASEHOLD_LEAK', message, leak.stack);
}
