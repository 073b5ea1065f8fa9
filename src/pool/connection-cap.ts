import { UsageError } from '../runtime/errors.js';
import { reapNow } from '../runtime/reaper/reap.js';
import type { Runtime } from '../runtime/runtime.js';
import { Member, type Cap } from './cap-member.js';
import { CapState } from './cap-state.js';

const REAP_PERIOD_MS = 1000;

const first = <T>(set: Set<T>): T | undefined => set.values().next().value;

/**
 * One limit on the connections of many pools. Each pool tells it how it stands after each of its own steps, and a
 * checkout never goes through all pools, so it costs the same however many there are.
 */
export class ConnectionCap extends CapState<Member> implements Cap {
  #reapedAt = -Infinity;

  /** The pool counts from now on, and until it is closed. */
  admit(runtime: Runtime): void {
    const { allowance, events, steps } = runtime;
    if (allowance instanceof Member && allowance.cap === this) return;
    if (allowance) {
      throw new UsageError(
        `${events.label} counts against the maxConnections of another registry. Give each registry its own pools.`,
      );
    }
    steps.run(() => (runtime.allowance = new Member(this, runtime)));
  }

  settle(now: number): void {
    if (this.used < this.limit) {
      const next = first(this.promised) ?? this.claimant(now) ?? this.#firstDoubted();
      if (next) return next.grant();
    }
    if (this.#cutHangingConnect(now)) return;
    const claimant = this.claimant(now);
    // A pool that `ready()` wants more of may have idle connections, and gains nothing by closing those.
    const [longest, next] = this.idling;
    const idler = longest === claimant ? next : longest;
    if (idler === undefined) return;
    if (claimant === undefined ? !this.#isOverdrawn : !idler.canSpareIdleFor(claimant, now)) return;
    if (claimant) this.promise(claimant);
    idler.closeIdle();
  }

  reap(now: number): void {
    if (now < this.#reapedAt + REAP_PERIOD_MS) return;
    this.#reapedAt = now;
    for (const { runtime } of [...this.holding]) runtime.steps.run(() => reapNow(runtime));
  }

  #firstDoubted(): Member | undefined {
    for (const member of this.doubted) if (!member.hasItsOneConnect) return member;
    return undefined;
  }

  /** The place goes to the pool that was served last, whose server is the likeliest to answer. */
  #cutHangingConnect(now: number): boolean {
    const hanging = first(this.hanging);
    let claimant = hanging && (first(this.starving) ?? this.claimant(now, hanging));
    if (hanging === undefined || claimant === undefined) return false;
    for (const member of this.starving) if (member.lentAt > claimant.lentAt) claimant = member;
    this.promise(claimant);
    hanging.cutConnect();
    return true;
  }

  /** A pool may have joined with connections open. */
  get #isOverdrawn(): boolean {
    if (this.used <= this.limit) return false;
    return (
      [...this.holding].reduce((left, { runtime }) => left - runtime.counts.closing, this.used) > this.limit
    );
  }
}
