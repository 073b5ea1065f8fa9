import type { Tenancy } from '../borrowers.js';
import type { World } from '../world.js';

const BURST_MS = 1000;
const RELAPSE_MS = 500;
const STALL_MS = 10_000;
const BETWEEN_STALLS_MS = 60_000;
/** The pool looks at its queue at least this often. */
const LOOK_MS = 1000;

/** Follows how long the queue has waited, as its callers see it. */
export class LongWaits {
  #lateSince = Infinity;
  #failingSince = Infinity;
  #shedAt = -Infinity;
  #stalledAt = -Infinity;
  readonly #world: World;

  constructor(world: World) {
    this.#world = world;
  }

  /** For how long this caller has waited with nobody being served. */
  stillMs({ wait }: Tenancy) {
    const { now, tenancies } = this.#world;
    const lentAt = Math.max(...tenancies.map((each) => (each.socket && !each.pin ? each.heldSince : 0)));
    return now - Math.max(wait.since, lentAt);
  }

  shed(tenancy: Tenancy) {
    const world = this.#world;
    const targetMs = world.config.queueTargetMs;
    const lateSince = Math.min(this.#lateSince, tenancy.wait.since + targetMs);
    world.check('shedding', world.now >= tenancy.wait.since + 2 * targetMs, tenancy, 'was shed too young');
    const graceMs = world.now < this.#shedAt + BURST_MS ? RELAPSE_MS : BURST_MS;
    this.#shedAt = world.now;
    world.check('shedding', world.now >= lateSince + graceMs, tenancy, 'was shed in a short burst');
    this.#lateSince = lateSince;
  }

  stalled() {
    const world = this.#world;
    const isStill = world.waiting.some((each) => this.stillMs(each) >= STALL_MS);
    if (world.isCalm) world.check('stalls', isStill, 'a stall', 'was reported of a queue that moves');
    world.check(
      'stalls',
      world.now >= this.#stalledAt + BETWEEN_STALLS_MS,
      'a stall',
      'was reported too soon',
    );
    this.#stalledAt = world.now;
  }

  /** At rest. */
  audit() {
    const world = this.#world;
    const { config, now, server, setup } = world;
    const targetMs = config.queueTargetMs;
    const since = world.waiting[0]?.wait.since ?? now;
    // The pool may miss a dip below the target that is over before its next look.
    if (now - since < targetMs / 2) this.#lateSince = Infinity;
    else if (now - since >= targetMs) this.#lateSince = Math.min(this.#lateSince, since + targetMs);

    this.#failingSince = server.isOutage && !server.hasOpened ? Math.min(this.#failingSince, now) : Infinity;

    const oldest = world.waiting.find((each) => each.isQueued);
    if (oldest === undefined || world.hasDoubts) return;
    const stillMs = this.stillMs(oldest);
    const isTold = now - this.#stalledAt <= BETWEEN_STALLS_MS + LOOK_MS;
    world.check(
      'stalls',
      stillMs <= STALL_MS + LOOK_MS || isTold,
      oldest,
      'is stalled, and nothing was said',
    );
    if (world.shutdown || world.pin || world.exclusives.length > 0) return;
    const quietMs = now - Math.max(oldest.wait.since, world.busyAt, world.blockedAt);
    if (targetMs < Infinity)
      world.check('shedding', quietMs <= BURST_MS + LOOK_MS + 2 * targetMs, oldest, 'was never shed');
    const isFailing = server.isOutage && server.failedAt === now && server.live.length === 0;
    if (isFailing && now - this.#failingSince >= setup.outageLimitMs)
      world.check('connectFailure', stillMs < setup.outageLimitMs, oldest, 'waits on through a long outage');
  }
}
