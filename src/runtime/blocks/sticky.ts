import { NoOwnerError } from '../errors.js';
import type { Owner } from '../owners/owner.js';
import { currentScope } from '../owners/scope.js';
import type { Core } from '../pool/core.js';
import { innermostBlock } from './block.js';
import { Hold } from './hold.js';

function noOwnerError(owner: Owner | undefined): NoOwnerError {
  const cause = owner ? `its owner ${JSON.stringify(owner.name)} is no longer alive` : 'there is none here';
  return new NoOwnerError(
    `connection() needs an owner to give the connection back when it ends, and ${cause}. ` +
      'Wrap the work in runAsOwner(), or use withConnection() or checkout().',
  );
}

export async function stickyConnection(core: Core): Promise<unknown> {
  const scope = currentScope();
  const block = innermostBlock(core, scope);
  if (block?.isRunning) return block.hold.connection;
  const owner = scope?.owner;
  if (!owner?.alive) throw noOwnerError(owner);
  let hold = owner.stickies.get(core);
  if (hold === undefined) (hold = new Hold(core)).stickTo(owner);
  await hold.checkOut(owner);
  return hold.connection;
}

/** One that is still being checked out is not there to be released. */
export function releaseSticky(core: Core, owner: Owner | undefined): boolean {
  const hold = owner?.stickies.get(core);
  if (!hold?.isLeased) return false;
  hold.unstick();
  return true;
}

export function hasActiveConnection(core: Core): boolean {
  const scope = currentScope();
  const block = innermostBlock(core, scope);
  return (block?.isRunning ? block.hold : scope?.owner?.stickies.get(core))?.isLeased ?? false;
}
