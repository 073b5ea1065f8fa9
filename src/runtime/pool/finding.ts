import type { Allowance, CapShare } from '../allowance.js';
import type { Condition, ConnectionSnapshot, LikelyCause } from '../reports.js';
import type { SlotHost } from '../slots/slot.js';
import type { WaitQueue } from '../waiting/queue.js';
import { isClosing } from './closing.js';
import type { Evidence, Failures } from './evidence.js';
import type { Exclusive } from './exclusive.js';
import { heldSlots, judgeHolders, type Judgeable } from './holders.js';
import { snapshotOf, type Reportable } from './snapshots.js';

/** How a pool is doing. A timeout, a stall and the dashboard all tell of one of these. */
export interface Finding {
  readonly condition: Condition;
  /** Whole sentences, which never quote a driver's error. */
  readonly advice: string;
  /** For how long it has been so, where that is known. */
  readonly forMs: number | undefined;
  /** The age of what the condition rests on: 0 if it is read off the pool now, and undefined if there is nothing. */
  readonly evidenceAgeMs: number | undefined;
  /** Since the server last answered, if it ever has. */
  readonly heardAgoMs: number | undefined;
  readonly likelyCause?: LikelyCause;
  readonly culprit?: ConnectionSnapshot | undefined;
  readonly failure?: { readonly cause: unknown };
  readonly capHolders?: readonly CapShare[];
}

export interface Examinable extends Reportable, Judgeable, Pick<SlotHost, 'actor'> {
  readonly queue: WaitQueue;
  readonly evidence: Evidence;
  readonly exclusives: readonly Exclusive[];
  readonly allowance: Pick<Allowance, 'isSpent' | 'isRoomInSight' | 'wasCut' | 'explain'> | undefined;
  readonly connector: { readonly lastFailure: Failures | undefined };
}

/** A shorter wait is no news, and too short to judge the holders by. */
const TELLING_WAIT_MS = 250;
/** A full pool is stuck once no connection has come back for this long, while somebody wants one. */
export const STUCK_MS = 1000;
/** The same when nobody does. */
const STUCK_UNASKED_MS = 10_000;
/** For this long, a refusal or a failed connect still tells of the present. */
const RECENT_MS = 5000;
const FAILING_CHECKOUTS = 3;
const FAILING_FOR_MS = 60_000;

export const ms = (duration: number): string => `${Math.round(duration)} ms`;

class Examination {
  readonly #pool: Examinable;
  readonly #now: number;
  readonly #heardAt: number;
  /** Since a connection was last lent. */
  readonly #stillMs: number;

  constructor(pool: Examinable) {
    this.#pool = pool;
    this.#now = pool.steps.now;
    this.#heardAt = Math.min(this.#now, pool.evidence.heardAt);
    this.#stillMs = this.#now - pool.evidence.lentAt;
  }

  /** What keeps a caller waiting for this long. */
  ofWait(waitedMs: number): Finding {
    const { counts, exclusives, connector } = this.#pool;
    // A pool that is full of borrowers has no need to connect.
    const failure = counts.held < counts.size ? connector.lastFailure : undefined;
    const isCapped = this.#isCapped;
    if (failure && !(isCapped && this.#now - failure.at > RECENT_MS)) return this.#connectFailed(failure);
    if (exclusives[0]) {
      return this.#found('held-back', `${exclusives[0].method}() is holding every checkout back.`, waitedMs);
    }
    if (isCapped) return this.#starved(waitedMs);
    if (this.#isFull(waitedMs)) return this.#ofHolders(waitedMs);
    const advice = 'Connects, pings, resets or hooks are slow to finish: check the server and the network.';
    return this.#found('slow-server', advice, waitedMs);
  }

  /** The pool as a whole, also when nobody waits. */
  ofPool(): Finding {
    const { actor, counts, evidence, connector, exclusives, queue } = this.#pool;
    if (actor.state.final) return this.#found('closed', 'The pool lends nothing more.');
    if (isClosing(actor.state)) return this.#found('closing', 'The pool waits for its borrowers to finish.');
    const waitedMs = queue.first && this.#now - queue.first.since;
    if (exclusives.length > 0) return this.ofWait(waitedMs ?? 0);
    const { lastFailure } = connector;
    if (lastFailure && this.#isUnreachable(lastFailure) && counts.held < counts.size && !this.#isCapped)
      return this.#connectFailed(lastFailure);

    const wait = this.#ofDemand(waitedMs);
    if (wait && ['stuck', 'unreachable'].includes(wait.condition)) return wait;
    const { failedCheckouts: failed, losses } = evidence;
    if (failed && failed.count >= FAILING_CHECKOUTS && this.#now - failed.at < FAILING_FOR_MS) {
      const advice = `Each of the last ${failed.count} checkouts failed, in a statement or a hook.`;
      return this.#failed('failing', advice, failed);
    }
    if (wait) return wait;
    if (lastFailure && this.#isUnreachable(lastFailure)) return this.#connectFailed(lastFailure);
    if (losses && counts.idle + counts.held === 0) {
      return this.#failed(
        'lost',
        'Its connections were lost, and the server has not answered since.',
        losses,
      );
    }
    const quiet = counts.open === 0 && this.#found('quiet', 'No connection is open.');
    return { ...(quiet || this.#found('ok', '')), evidenceAgeMs: this.#heardAgoMs };
  }

  /** Those who have given up count as well: their leaving has mended nothing. */
  #ofDemand(waitedMs: number | undefined): Finding | undefined {
    const { actor, allowance, evidence } = this.#pool;
    if (actor.state.keys.has('pinned')) return undefined;
    const { refusal } = evidence;
    const isUnmet = refusal !== undefined && refusal.at >= this.#now - this.#stillMs;
    const demandMs = Math.max(waitedMs ?? 0, isUnmet ? refusal.waitedMs : 0);
    const hasDemand = waitedMs !== undefined || isUnmet;
    if (this.#isFull(demandMs) && (hasDemand || this.#stillMs >= STUCK_UNASKED_MS)) {
      // A newcomer to a pool that is stuck has not waited long, but the holders have held long.
      const judgedMs = Math.max(demandMs, Math.min(this.#stillMs, RECENT_MS));
      return judgedMs < TELLING_WAIT_MS ? this.#found('exhausted', '', demandMs) : this.#ofHolders(judgedMs);
    }
    if (hasDemand && this.#isCapped && !allowance!.isRoomInSight) return this.ofWait(demandMs);
    return (waitedMs ?? 0) >= TELLING_WAIT_MS ? this.ofWait(waitedMs!) : undefined;
  }

  get #heardAgoMs(): number | undefined {
    return this.#heardAt === -Infinity ? undefined : this.#now - this.#heardAt;
  }

  /** It is the cap that a caller waits for, and no connect or ping of the pool's own. */
  get #isCapped(): boolean {
    const { allowance, counts } = this.#pool;
    if (allowance?.isSpent !== true || counts.occupied >= counts.size || counts.idle > 0) return false;
    return counts.coming === 0 || (counts.open > 0 && counts.waiting > counts.coming);
  }

  /** A full pool may have just begun to clean or replace a connection, and that is not what the wait was for. */
  #isFull(waitedMs: number): boolean {
    const { counts, slots } = this.#pool;
    const { held, size, occupied, idle } = counts;
    if (heldSlots(this.#pool).length === 0) return false;
    if (held >= size) return true;
    const isSlow = [...slots].some(({ task }) => task && this.#now - task.startedAt >= waitedMs / 2);
    return occupied >= size && idle === 0 && held > occupied - held && !isSlow;
  }

  /** No answer has come since the failure, and none came shortly before it on a connection that is still open. */
  #isUnreachable({ at }: Failures): boolean {
    return this.#pool.counts.open === 0 ? this.#heardAt <= at : this.#heardAt < at - STUCK_MS;
  }

  #connectFailed(failure: Failures): Finding {
    const ago = `That was ${ms(this.#now - failure.at)} ago`;
    if (this.#pool.counts.open === 0 || this.#isUnreachable(failure))
      return this.#failed('unreachable', `${ago}, and the server has not answered since.`, failure);
    return this.#failed('limited', `${ago}. The connections that are open still work.`, failure);
  }

  #starved(waitedMs: number): Finding {
    if (this.#pool.allowance!.wasCut) {
      const why = 'The last connect had no answer, and lost its place under maxConnections';
      return this.#found('slow-server', `${why}: check the server and the network.`, waitedMs);
    }
    const { advice, shares } = this.#pool.allowance!.explain();
    return { ...this.#found('starved', advice, waitedMs), capHolders: shares };
  }

  #ofHolders(waitedMs: number): Finding {
    const { cause, culprit, advice } = judgeHolders(this.#pool, waitedMs);
    const slot = heldSlots(this.#pool).find(({ id }) => id === culprit);
    const isStuck = this.#stillMs >= STUCK_MS;
    return {
      ...this.#found(isStuck ? 'stuck' : 'exhausted', advice, isStuck ? this.#stillMs : waitedMs),
      likelyCause: cause,
      culprit: slot && snapshotOf(slot, this.#now),
    };
  }

  #failed(condition: Condition, advice: string, { cause, firstAt, at }: Failures): Finding {
    const evidenceAgeMs = this.#now - at;
    return { ...this.#found(condition, advice, this.#now - firstAt), evidenceAgeMs, failure: { cause } };
  }

  #found(condition: Condition, advice: string, forMs?: number): Finding {
    const words = this.#pool.events.reword(advice);
    return { condition, advice: words, forMs, evidenceAgeMs: 0, heardAgoMs: this.#heardAgoMs };
  }
}

/** Within a step. With `waitedMs`, it is for a caller who has waited that long, and so never says that all is well. */
export function examine(pool: Examinable, waitedMs?: number): Finding {
  const examination = new Examination(pool);
  return waitedMs === undefined ? examination.ofPool() : examination.ofWait(waitedMs);
}
