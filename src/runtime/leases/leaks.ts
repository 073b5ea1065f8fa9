import type { Core } from '../pool/core.js';
import type { Leak } from '../reports.js';

const RUNTIME_FOLDER =
  /[\\/](?:leasehold[\\/]dist|dist|src)[\\/]runtime[\\/](?:pool\.|blocks[\\/]|leases[\\/]|waiting[\\/])/;

/** A checkout's stack from the first frame that is not the pool's own. */
export function userFrames(stack: string | undefined): string | undefined {
  const frames = stack?.split('\n').slice(1);
  const first = frames?.findIndex((frame) => !RUNTIME_FOLDER.test(frame)) ?? 0;
  return frames?.slice(Math.max(0, first)).join('\n');
}

/** With no `leak` listener, a leak is a process warning. */
export function reportLeak(core: Core, leak: Leak): void {
  core.observers.leaked(leak);
  if (core.events.listeners.leak.length > 0) return core.events.emit('leak', leak);
  const holder = leak.owner === undefined ? 'with no owner' : `of owner ${JSON.stringify(leak.owner)}`;
  const fate = leak.reason === 'held-too-long' ? 'is still held' : `was not released (${leak.reason})`;
  const hint = leak.stack === undefined ? ' Set leakWarningMs to see where it was checked out.' : '';
  const message =
    `${core.label}: possible leak. A lease ${holder} on connection ${leak.id} ${fate} after ` +
    `${Math.round(leak.heldMs)} ms. Release each lease in a finally, or use withConnection.${hint}`;
  core.afterStep(() =>
    process.emitWarning(message, { type: 'LeaseholdWarning', code: 'LEASEHOLD_LEAK', detail: leak.stack }),
  );
}
