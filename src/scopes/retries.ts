import { detached } from '../runtime/environment.js';
import { watchAbort, unwatchAbort, type Bounds, type Lender } from '../runtime/lender.js';
import type { Block } from './block.js';
import { runBlock, runFunction, type Work } from './run-block.js';
import type { ScopeOwner } from './scope.js';

const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 1000;

/** A next attempt of an aborted or dead owner would have no owner, and so could not be stopped. */
export function isCalledOff(owner: ScopeOwner | undefined): boolean {
  return owner !== undefined && !owner.alive && owner.ending !== 'owner-ended';
}

/** Anything up to a limit that doubles, so that those who collided do not collide again. */
export function pauseAfter(
  { steps }: Lender,
  attempt: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  const { environment } = steps;
  const pauseMs = Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** attempt) * environment.random();
  return new Promise((resolve) => {
    const watcher = {
      aborted(): void {
        timer.cancel();
        if (signal) unwatchAbort(signal, watcher);
        resolve();
      },
    };
    const timer = environment.setTimer(() => watcher.aborted(), pauseMs);
    if (signal) watchAbort(signal, watcher);
  });
}

/** A driver may fail a call just before it reports that the connection is gone, so the server is asked. */
async function failsItsPing({ lender, lease }: Block): Promise<boolean> {
  const { adapter, pingTimeoutMs } = lender.config;
  if (adapter.ping === undefined || !lease.isHeld) return false;
  // As the pool's own pings, it gets the driver's connection, and has no borrower's settings.
  const { connection } = lease.record.slot!;
  const ping = async (): Promise<unknown> => await detached(() => adapter.ping!(connection));
  return new Promise((resolve) => {
    const timer =
      pingTimeoutMs < Infinity
        ? lender.steps.environment.setTimer(() => resolve(false), pingTimeoutMs)
        : undefined;
    const answered = (isDead: boolean): void => (timer?.cancel(), resolve(isDead));
    ping().then(
      (answer) => answered(answer === false),
      () => answered(true),
    );
  });
}

/** On a fresh connection, the rest of a transaction would commit by itself. */
function isInTransaction({ lender, lease, transaction }: Block): boolean {
  if (transaction !== undefined || lease.pin !== undefined) return true;
  return Boolean(lender.config.adapter.transactions?.isOpen?.(lease.record.slot!.connection));
}

/** A block that runs again, on another connection, if it fails and its own was lost. */
export async function runRepeatable<T>(
  lender: Lender,
  work: Work<T>,
  bounds: Bounds,
  retries: number,
): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    let mayRetry = false;
    const run: typeof runFunction<T> = async (block, scope) => {
      const isRepeatable = attempt < retries && !isInTransaction(block);
      try {
        return await runFunction(block, scope, work);
      } catch (cause) {
        if (!isRepeatable) throw cause;
        const { record } = block.lease;
        if (await failsItsPing(block)) record.send('DISCARD', { reason: 'broken', cause });
        mayRetry = record.ending?.reason === 'broken' && !isCalledOff(block.owner);
        throw cause;
      }
    };
    try {
      return await runBlock(lender, work, { ...bounds, leavesBrokenParent: attempt > 0 }, run);
    } catch (error) {
      if (!mayRetry) throw error;
    }
  }
}
