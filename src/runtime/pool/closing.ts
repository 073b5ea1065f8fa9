import { releaseSticky } from '../blocks/sticky.js';
import { PoolClosedError } from '../errors.js';
import { currentScope } from '../owners/scope.js';
import { reapNow } from '../reaper/reap.js';
import { stopReaping } from '../reaper/reaper.js';
import type { Core } from './core.js';

export function isClosing(core: Core): boolean {
  const { keys, final } = core.actor.state;
  return final || keys.has('draining') || keys.has('evicting');
}

export function closedError(core: Core): PoolClosedError {
  return new PoolClosedError(
    `${core.label} is closed, and lends nothing more. Close it only after its last use, or create a new pool.`,
  );
}

export function close(core: Core, timeoutMs: number): Promise<void> {
  return core.step(() => {
    void core.pin?.release();
    core.actor.send('CLOSE', timeoutMs);
    releaseSticky(core, currentScope()?.owner);
    reapNow(core);
    return core.until(() => core.actor.state.final);
  });
}

export function startDraining(core: Core, timeoutMs: number): void {
  core.deadline.set(timeoutMs, () => core.actor.send('DEADLINE'));
  core.readiness.fail(closedError(core));
  core.actor.send('REST');
}

/** Everything that no borrower has, or has just left. */
export function retireUnwanted(core: Core): void {
  for (const slot of core.slots) if (!slot.isHeld && !slot.isBeingCleaned) slot.retire('pool-closed');
}

export function evictAll(core: Core): void {
  for (const slot of core.slots) {
    slot.retire('pool-closed');
    slot.loan?.steal('pool-closed');
  }
  while (core.queue.first) core.queue.first.refuse(closedError(core));
}

export function finishClosing(core: Core): void {
  core.deadlines.stop();
  stopReaping(core);
  // Whatever they were to close is closed.
  for (const exclusive of core.exclusives.splice(0)) exclusive.resolve();
}
