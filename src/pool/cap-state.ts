/** At most this share of the cap, or one place, is taken from working pools for those whose server is in doubt. */
const TRIAL_SHARE = 0.25;

/** Who has the places of one cap, and who waits for one. */
export class CapState<Member extends { readonly isConnecting: boolean }> {
  readonly limit: number;
  /** Connections that are opening, open or closing, and places that have been granted. */
  used = 0;
  /** Those of them that are opening. */
  connecting = 0;
  /** How long the slower of the latest connects took. It starts from a cautious guess. */
  connectMs = 125;
  /** After a trial has failed, working pools keep their places for as long as it took. */
  trialsResumeAt = -Infinity;

  // A pool that waits for room is in one of these four.
  /** A connection is being closed for each of them. */
  readonly promised = new Set<Member>();
  /** They have no connection. */
  readonly starving = new Set<Member>();
  readonly growing = new Set<Member>();
  /** Their server has yet to answer. They get room that nobody else wants, and now and then a trial. */
  readonly doubted = new Set<Member>();

  /** Those with an idle connection that may be closed, longest idle first. */
  readonly idling = new Set<Member>();
  /** Those with a connect that hangs, and may be cut. */
  readonly hanging = new Set<Member>();
  /** Doubted pools that have a place to try their server in, and more time for that than others. */
  readonly onTrial = new Set<Member>();
  readonly holding = new Set<Member>();

  constructor(limit: number) {
    this.limit = limit;
  }

  get isAwaited(): boolean {
    return this.promised.size + this.starving.size + this.growing.size + this.doubted.size > 0;
  }

  get hasRoomForTrial(): boolean {
    return this.onTrial.size < Math.max(1, Math.floor(TRIAL_SHARE * this.limit));
  }

  /** All places but one are for connects, which may never be answered. */
  get isDownToLastOpen(): boolean {
    return this.limit > 1 && this.connecting + this.promised.size >= this.limit - 1;
  }

  /** The next for whom a connection is to be closed, other than the pool whose connection it would be. */
  claimant(now: number, holder?: Member): Member | undefined {
    // A trial goes first, or a server that is back would never be noticed beside pools that are always busy.
    if (this.doubted.size > 0 && now >= this.trialsResumeAt && this.hasRoomForTrial) {
      for (const member of this.doubted) if (member !== holder && !member.isConnecting) return member;
    }
    for (const member of this.starving) if (member !== holder) return member;
    for (const member of this.growing) if (member !== holder) return member;
    return undefined;
  }

  withdraw(member: Member): void {
    for (const queue of [this.promised, this.starving, this.growing, this.doubted]) queue.delete(member);
  }

  promise(member: Member): void {
    if (this.doubted.has(member) && this.hasRoomForTrial) this.onTrial.add(member);
    this.withdraw(member);
    this.promised.add(member);
  }
}
