import type pg from 'pg';
import { isAtRest } from '../../adapters/pg/for-drop-in.js';
import type { Lease } from '../../index.js';
import { connectionOf, isHeld, type PoolWatch, type Sharing } from '../../pool/for-integrations.js';
import { afterPoll } from '../../runtime/real-timers.js';
import { Batch, type Dispatcher } from './batch.js';

const MOST_IN_A_BATCH = 32;
/** If a whole batch takes less, beyond the round trip, its reads have little to lose in one of twice the size. */
const BRIEF_MS = 2;

/** A read that has a connection, and waits for others to go with. */
interface HeldBack {
  readonly lease: Lease<pg.PoolClient>;
  readonly resume: (batch: Batch | undefined) => void;
}

/**
 * Decides which quick reads go out together. Each connection gets an even share of the load, so that the server's
 * processes all have work. But to send a brief batch costs about as much as to run it, so while those follow one
 * another they are made twice as large, from the reads that come within one turn of the event loop.
 */
export class Gathering implements Dispatcher {
  roundTripMs = 0;
  readonly #watch: PoolWatch;
  readonly #sharing: Sharing;
  readonly #heldBack: HeldBack[] = [];
  /** The reads in batches that have no lease of their own. */
  #takenAlong = 0;
  /** The last batch was brief, and others were still under way. So a burst on a quiet pool gets every connection. */
  #areBrief = false;

  constructor(watch: PoolWatch, sharing: Sharing) {
    this.#watch = watch;
    this.#sharing = sharing;
  }

  /** For a read that has just got a connection. Gives a promise if it is to wait, of the batch that takes it along. */
  holdBack(lease: Lease<pg.PoolClient>): Promise<Batch | undefined> | undefined {
    const heldBack = this.#heldBack;
    if (!this.#isDoubling || heldBack.length + this.#watch.counts.waiting >= this.#mostAlong)
      return undefined;
    if (heldBack.length === 0) afterPoll(() => heldBack.shift()?.resume(undefined));
    return new Promise((resume) => heldBack.push({ lease, resume }));
  }

  /** Makes a batch on this lease, of the reads that are held back and those next in line, if there are any. */
  gather(lease: Lease<pg.PoolClient>): Batch | undefined {
    const waiters = this.#sharing.nextInLine(this.#mostAlong - this.#heldBack.length);
    const heldBack = this.#heldBack.splice(0);
    const along = heldBack.length + waiters;
    const mayGo = along > 0 && this.#canCarry(lease);
    const batch = mayGo ? new Batch(this, lease, connectionOf(lease), along + 1) : undefined;
    for (const { resume } of heldBack) resume(batch);
    if (batch === undefined) return undefined;
    this.#sharing.answer(waiters, batch);
    this.#takenAlong += along;
    // Only now, or the waiters that were counted would get these connections.
    for (const each of heldBack) each.lease[Symbol.dispose]();
    return batch;
  }

  ended(batch: Batch, tookMs: number): void {
    this.#takenAlong -= batch.size - 1;
    this.#areBrief = tookMs < BRIEF_MS && this.#takenAlong > 0;
  }

  /** Only under a load that would keep every connection busy, were there no batches. */
  get #isDoubling(): boolean {
    return this.#areBrief && this.#takenAlong >= this.#watch.counts.open;
  }

  get #mostAlong(): number {
    const { waiting, open } = this.#watch.counts;
    const share = Math.ceil((waiting + this.#heldBack.length + this.#takenAlong) / open);
    return Math.min(this.#isDoubling ? 2 * share : share, MOST_IN_A_BATCH - 1);
  }

  #canCarry(lease: Lease<pg.PoolClient>): boolean {
    const watch = this.#watch;
    return watch.counts.coming === 0 && !watch.isPinned && isHeld(lease) && isAtRest(connectionOf(lease));
  }
}
