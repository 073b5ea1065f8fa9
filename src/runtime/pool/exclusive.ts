import type { Slot } from '../connection/slot.js';
import { UsageError } from '../errors.js';
import type { Loan } from '../leases/loan.js';
import type { Owner } from '../owners/owner.js';
import { currentScope } from '../owners/scope.js';
import { reapNow } from '../reaper/reap.js';
import { collectionTimeoutMs } from '../resolve-config.js';
import type { Core } from './core.js';
import { Diagnosis } from './diagnosis.js';

/** An operation that needs every connection to itself. */
export interface Exclusive {
  readonly method: 'disconnect' | 'clearReloadableConnections';
  readonly force: boolean;
  readonly caller: Owner | undefined;
  readonly since: number;
  resolve(): void;
  reject(error: unknown): void;
}

export function runExclusive(core: Core, method: Exclusive['method'], force: boolean): Promise<void> {
  return new Promise((resolve, reject) => {
    const scope = currentScope();
    if (scope?.blocks.some((block) => block.core === core && block.isRunning)) {
      throw new UsageError(
        `${method}() needs every connection, so it cannot run inside a block of the same pool. ` +
          'Call it after the block has returned.',
      );
    }
    if (core.actor.state.final) return resolve();
    core.step(() => {
      if (force) void core.pin?.release();
      reapNow(core);
      core.exclusives.push({ method, force, caller: scope?.owner, since: core.now, resolve, reject });
    });
  });
}

/** The caller is awaiting the operation, so cannot be using it. A block that it started on the side can. */
function isCallers(core: Core, loan: Loan | undefined): boolean {
  const caller = core.exclusives[0]?.caller;
  if (caller === undefined || loan?.owner !== caller) return false;
  const sticky = caller.stickies.get(core);
  return !loan.isForHold || (sticky?.loan === loan && !sticky.hasBlocks);
}

export function countHeldByCaller(core: Core): number {
  return [...core.slots].filter((slot) => isCallers(core, slot.loan)).length;
}

export function startCollecting(core: Core): void {
  core.deadline.set(collectionTimeoutMs(core.config.checkoutTimeoutMs), () => core.actor.send('DEADLINE'));
}

function requiresReloading(core: Core, slot: Slot): boolean {
  // One that is still being opened cannot be asked, and may be opening with what is to be reloaded.
  if (!slot.hasSocket) return slot.is('connecting') && core.adapter.requiresReloading !== undefined;
  return core.ask((adapter) => Boolean(adapter.requiresReloading?.(slot.connection)), true);
}

export function clear(core: Core): void {
  const closesAll = core.exclusives[0]!.method === 'disconnect';
  if (closesAll) core.actor.send('REST');
  for (const slot of core.slots) {
    if (slot.is('expired')) continue;
    const closes = closesAll || slot.is('preparing') || requiresReloading(core, slot);
    if (closes) slot.retire(closesAll ? 'disconnected' : 'reloaded');
    if (!isCallers(core, slot.loan)) slot.loan?.steal('disconnected');
    else if (closes) slot.loan?.revoke('disconnected');
  }
}

function takeFirst(core: Core): Exclusive {
  core.changes++;
  return core.exclusives.shift()!;
}

export function finishExclusive(core: Core): void {
  takeFirst(core).resolve();
}

export function failExclusive(core: Core): void {
  const exclusive = takeFirst(core);
  exclusive.reject(new Diagnosis(core).ofExclusive(exclusive.method, exclusive.since));
}

export function refuseExclusive(core: Core): void {
  const exclusive = takeFirst(core);
  exclusive.reject(
    new UsageError(
      `${core.label} is pinned, so ${exclusive.method}() cannot collect its connection. ` +
        'Release the pin first, or pass { force: true }.',
    ),
  );
}
