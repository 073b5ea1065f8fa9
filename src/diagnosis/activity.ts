import { mask } from './mask.js';

/** What a connection is doing, as {@link Adapter.activity} tells it. Give what you know, and leave out the rest. */
export interface Activity {
  /** The text of the statement that is running, or else of the last, without its parameters. The pool masks it. */
  readonly statement?: string | undefined;
  /** How `statement` quotes things. Without it, all that could be a literal in any of them is masked. */
  readonly dialect?: 'postgresql' | 'mysql' | 'sqlite' | undefined;
  /** Whether the statement is still running. */
  readonly running?: boolean | undefined;
  /** The `performance.now()` at which it began, if it is running, and else at which it ended. */
  readonly since?: number | undefined;
  /** Whether a transaction is open. */
  readonly inTransaction?: boolean | undefined;
  /** The server's id for the session, such as PostgreSQL's backend pid. */
  readonly serverId?: number | string | undefined;
}

/** What is being done with a connection. Each member is there only if the adapter can tell. */
export interface HolderActivity {
  /** The statement that is running, or else the present holder's last: with no values, and cut if it is long. */
  readonly statement?: string | undefined;
  /** Whether that statement is still running. */
  readonly running?: boolean | undefined;
  /** For how long it has been running, if it is. */
  readonly runningMs?: number | undefined;
  /** For how long the holder has had nothing running, if it has not. */
  readonly idleMs?: number | undefined;
  /** Whether a transaction is open. */
  readonly inTransaction?: boolean | undefined;
  /** The server's id for the session: PostgreSQL's backend pid, MySQL's connection id, Redis' client id. */
  readonly serverId?: number | string | undefined;
}

/** All that is known, before the statement has been masked. It must not leave the pool. */
export type Unmasked = HolderActivity & { readonly dialect?: Activity['dialect'] };

/** `now` is a `performance.now()`. `heldMs` is undefined if the connection has no holder. */
export function readActivity(told: Activity, heldMs: number | undefined, now: number): Unmasked {
  const { statement, dialect, running, since, inTransaction, serverId } = told;
  const forMs = Number.isFinite(since) ? Math.max(0, now - since!) : undefined;
  // One that ended before the lease began was somebody else's.
  const isHolders = heldMs !== undefined && (forMs ?? 0) <= heldMs;
  const hasStatement = typeof statement === 'string';
  const quietMs = forMs ?? (hasStatement ? undefined : heldMs);
  return {
    statement: hasStatement && (running || isHolders) ? statement : undefined,
    dialect,
    running,
    runningMs: running ? forMs : undefined,
    idleMs: running === false ? (isHolders ? quietMs : heldMs) : undefined,
    inTransaction,
    serverId,
  };
}

export function masked({ dialect, ...activity }: Unmasked): HolderActivity {
  const { statement } = activity;
  return statement === undefined
    ? activity
    : { ...activity, statement: mask(statement, dialect) || undefined };
}

const lasting = (ms: number | undefined): string => (ms === undefined ? '' : ` for ${Math.round(ms)} ms`);

/** Such as: idle in a transaction for 61000 ms, after `update orders set paid = ?`, server id 4711. */
export function activityInWords(activity: HolderActivity): string[] {
  const { statement, running, runningMs, idleMs, inTransaction, serverId } = activity;
  const where = inTransaction ? ' in a transaction' : '';
  const text = statement === undefined ? '' : ` \`${statement}\``;
  const state = running === false ? `idle${where}${lasting(idleMs)}` : where.trim();
  const doing = running ? [`running${text}${where}${lasting(runningMs)}`] : [state, text && `after${text}`];
  return [...doing, serverId === undefined ? '' : `server id ${serverId}`].filter(Boolean);
}
