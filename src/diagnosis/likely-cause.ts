import type { HolderActivity } from './activity.js';

/** Why a full pool kept a caller waiting, judged from what its holders were doing. A release may add more. */
export type LikelyCause =
  'second-connection' | 'open-transaction' | 'slow-statements' | 'idle-holders' | 'long-leases' | 'overload';

export interface Holder extends Omit<HolderActivity, 'statement'> {
  readonly id: number;
  readonly owner: object | undefined;
  readonly heldMs: number;
}

export interface Waiter {
  readonly owner: object | undefined;
  readonly waitedMs: number;
}

export interface Verdict {
  readonly cause: LikelyCause;
  /** The holder that shows it best, if one does. */
  readonly culprit?: number | undefined;
  readonly advice: string;
}

/** What has lasted this share of the wait has lasted long. */
const MOST_OF_THE_WAIT = 0.75;
/** The measure of long for a caller who would not wait at all. */
const LONG_MS = 1000;
const SOON_MS = 100;

const MAKE_ROOM = 'Release leases sooner, or raise size or checkoutTimeoutMs.';
const USE_THE_FIRST = 'Run those queries on the connection that is held already, or release it first.';

/**
 * Whether each holder has a waiter of its own. An owner tells for sure. Without one, it is a waiter who came soon
 * after the holder fell silent.
 */
function doAllWaitForAnother(holders: readonly Holder[], waiters: Iterable<Waiter>, longMs: number): boolean {
  if (holders.some(({ running, heldMs }) => running || heldMs < longMs)) return false;
  const quietMs = ({ idleMs, heldMs }: Holder): number => idleMs ?? heldMs;
  const owners = new Set(holders.flatMap(({ owner }) => owner ?? []));
  const unowned = holders.filter(({ owner }) => !owner).sort((a, b) => quietMs(a) - quietMs(b));
  for (const { owner, waitedMs } of waiters) {
    const last = unowned.at(-1);
    const gapMs = last && quietMs(last) - waitedMs;
    if (owner) owners.delete(owner);
    else if (gapMs !== undefined && gapMs >= 0 && gapMs <= Math.max(SOON_MS, longMs / 2)) unowned.pop();
    if (owners.size + unowned.length === 0) return true;
  }
  return false;
}

function longest(holders: readonly Holder[], key: 'idleMs' | 'runningMs', longMs: number): Holder[] {
  return holders.filter((holder) => (holder[key] ?? -1) >= longMs).sort((a, b) => b[key]! - a[key]!);
}

/** For a pool whose connections are all held. `holders` and `waiters` are in the order of their arrival. */
export function judge(holders: readonly Holder[], waiters: Iterable<Waiter>, waitedMs: number): Verdict {
  const longMs = waitedMs < 1 ? LONG_MS : waitedMs * MOST_OF_THE_WAIT;
  const verdict = (cause: LikelyCause, words: string, culprit?: Holder): Verdict => ({
    cause,
    culprit: culprit?.id,
    advice: `Likely cause: ${words}`,
  });
  const share = ({ length }: readonly Holder[]): string => `${length} of ${holders.length}`;

  const allWait = doAllWaitForAnother(holders, waiters, longMs);
  // That one holder fell silent before one waiter came proves little.
  if (allWait && (holders.length > 1 || holders[0]!.owner)) {
    return verdict(
      'second-connection',
      `each holder waits for a second connection. ${USE_THE_FIRST}`,
      holders[0],
    );
  }
  const doubt = allWait
    ? ' If it is the holder that waits, for a second connection, have it use its first.'
    : '';

  const idle = longest(holders, 'idleMs', longMs);
  // One is enough, since the others may be waiting for its locks.
  const open = idle.find(({ inTransaction }) => inTransaction);
  if (open) {
    const fix = 'Commit or roll back on every path, and await nothing slow in between.';
    return verdict(
      'open-transaction',
      `a transaction left open, on connection ${open.id}. ${fix}${doubt}`,
      open,
    );
  }

  const slow = longest(holders, 'runningMs', longMs);
  const long = holders.filter(({ heldMs }) => heldMs >= longMs);
  // A few long leases are usual, as for LISTEN.
  if (3 * long.length < holders.length) {
    return verdict('overload', `overload. Connections come back, but callers come faster. ${MAKE_ROOM}`);
  }
  if (slow.length > 0 && slow.length >= idle.length) {
    const fix = 'Look on the server for a lock or a slow plan, or set queryTimeoutMs.';
    const words = `slow statements, on ${share(slow)} connections. The slowest is on connection ${slow[0]!.id}.`;
    return verdict('slow-statements', `${words} ${fix}`, slow[0]);
  }
  if (idle.length === 0) return { cause: 'long-leases', culprit: holders[0]!.id, advice: MAKE_ROOM };
  const why = 'never released, or held while something else is awaited';
  return verdict(
    'idle-holders',
    `${share(idle)} connections are held but unused: ${why}. Connection ${idle[0]!.id} has been unused longest. ${MAKE_ROOM}${doubt}`,
    idle[0],
  );
}
