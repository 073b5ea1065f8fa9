import type { Shard } from './program.js';
import { NO_VALUES, type Membership, type Transaction, type Values } from './record.js';

/** Code that may be keeping a connection from others. */
export interface Holder {
  isRunning: boolean;
}

export interface Owner extends Holder {
  readonly controller: AbortController;
  /** The pools that it has asked for a sticky connection. */
  readonly stuckTo: Set<Shard>;
  /** How often it has called `releaseConnection()`. */
  releases: number;
}

export interface Block extends Holder {
  readonly connection: unknown;
  readonly transactions: readonly Transaction[];
  /** A drop-in's borrowers join its transaction. */
  readonly joins: boolean;
  isHeld(): boolean;
}

/** A `db` that the program was handed, and the transactions that a write is in by going through it. */
export interface View extends Membership {
  readonly db: unknown;
  readonly shard: Shard;
  readonly connection: unknown;
  readonly owner: Owner | undefined;
  readonly isCheckout?: boolean;
  /** Whether the program may still count on it. */
  isHeld(): boolean;
}

/** Where a step stands in the program's text. The pool must work out the same from the async context. */
export class Scope {
  readonly shard: Shard = 'default';
  readonly owner: Owner | undefined = undefined;
  /** The innermost block of each pool, since the innermost owner. */
  readonly blocks: { readonly [shard in Shard]?: Block } = {};
  /** The enclosing ones, nearest first, whatever their owner. */
  readonly views: readonly View[] = [];
  readonly holders: readonly Holder[] = [];
  readonly owners: readonly Owner[] = [];
  readonly transactions: readonly Transaction[] = [];
  readonly settings: Record<Shard, Values> = { default: NO_VALUES, other: NO_VALUES };

  with(changes: Partial<Scope>): Scope {
    return Object.assign(new Scope(), this, changes);
  }

  holding(view: View, holder: Holder): Scope {
    return this.with({ views: [view, ...this.views], holders: [...this.holders, holder] });
  }

  transactionsOn(shard: Shard) {
    return this.blocks[shard]?.transactions ?? [];
  }

  /** Whether a drop-in's borrower would join a transaction here. */
  joinsOn(shard: Shard) {
    return this.blocks[shard]?.joins === true;
  }

  /** Whether the view is one of this code's own: an enclosing block's, or its owner's sticky connection. */
  encloses(view: View) {
    return this.views.includes(view) && view.owner === this.owner;
  }

  /** A write is in the transactions of its `db`, and in those around it that are on the same connection. */
  membershipThrough(view: View): Membership {
    if (view.isCheckout) return view;
    const around = this.transactionsOn(view.shard).filter(({ connection }) => connection === view.connection);
    return this.encloses(view)
      ? { surely: [...view.surely, ...around], perhaps: view.perhaps }
      : { surely: view.surely, perhaps: [...view.perhaps, ...around] };
  }
}
