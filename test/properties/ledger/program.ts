/** A user's program, as data. `play.ts` runs it through the public API. */
export interface Program {
  readonly setup?: Setup;
  readonly steps: readonly Step[];
}

/** There are two pools, each on a database of its own, and a registry that has them as shards. */
export const SHARDS = ['default', 'other'] as const;
export type Shard = (typeof SHARDS)[number];

export interface Setup {
  /** Of each pool. By default there is no limit. */
  readonly size?: number;
  /** The default pool is pinned throughout. */
  readonly pinned?: boolean;
  /** The adapter hands out the connection itself, so the program writes only through `proxy()`. */
  readonly unfenced?: boolean;
  /** By default a statement takes a millisecond. */
  readonly driver?: 'instant' | 'synchronous';
  /** A failed statement leaves its transaction usable, as in MySQL. By default it does not, as in PostgreSQL. */
  readonly forgiving?: boolean;
}

/** Steps that send a statement. The body of a `callback` or a `listener` is run by the driver. */
export type Statement = 'write' | 'bad statement' | 'callback' | 'listener';

/**
 * Steps that call the method of that name, and run their body inside it. `group` only runs its body. `library` is an
 * ORM's transaction on a drop-in's client, and outside a joined transaction a `group`.
 */
export type Enclosure =
  | 'transaction'
  | 'withConnection'
  | 'connection'
  | 'checkout'
  | 'runAsOwner'
  | 'connectedTo'
  | 'withSettings'
  | 'library'
  | 'group';

export type Verb = 'BEGIN' | 'COMMIT' | 'ROLLBACK' | 'SAVEPOINT' | 'RELEASE' | 'ROLLBACK TO' | 'INSERT';

export interface Fault {
  /**
   * `cut` loses the connection before the statement runs, and `unanswered` after. With `overdue` it runs, and the
   * driver gives up on the answer. With `commits`, the server first commits, as MySQL does at a schema change.
   * With `evicted`, the server ends the session for a conflict, as a standby does.
   */
  readonly kind: 'error' | 'conflict' | 'cut' | 'unanswered' | 'overdue' | 'commits' | 'evicted';
  /** It befalls the next such statement. */
  readonly at: Verb;
}

export interface Step {
  readonly do: Statement | Enclosure | 'hooks' | 'throw' | 'abort' | 'fault' | 'releaseConnection';
  /** It first waits this many milliseconds, and then this many promise ticks. */
  readonly afterMs?: number;
  readonly ticks?: number;
  /** By default it is awaited, and its failure is that of the code around it. */
  readonly is?: 'caught' | 'not awaited';
  /** By default, the pool that `registry.get()` gives. For `connectedTo`, the shard to switch to. */
  readonly on?: Shard;
  /**
   * How a statement reaches a connection: by default, through the nearest `db`. A number is a `db` that many
   * further out, and a `stray` is one that was handed to any part of the program, counted from the latest.
   */
  readonly via?: 'proxy' | 'connection' | 'drop-in' | number | { readonly stray: number };
  readonly body?: readonly Step[];
  /** The body's steps run side by side, in a `Promise.all`. */
  readonly together?: boolean;
  /** The function returns a thenable that runs the body only when it is awaited. */
  readonly lazy?: boolean;
  readonly retries?: number;
  /** It is a drop-in's transaction, which that drop-in's borrowers join. */
  readonly joins?: boolean;
  /** The one that `withSettings` gives the step's name. By default, `a`. */
  readonly setting?: 'b';
  readonly fault?: Fault;
}
